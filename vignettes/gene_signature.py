# %% [markdown]
# # A gene signature
#
# This follows the paper's analysis of real data, on the lymphoma study of Rosenwald et al. (2002):
# screen with each statistic, select by one-step SCAD, and compare with the lasso on all genes.

# %%
import matplotlib.pyplot as plt
import pandas as pd
from SurvSet.data import SurvLoader

from statsmodels_fast import (
    CV,
    LinYingHazards,
    Surv,
    cross_validate,
    fast_isis,
    fast_sis,
    stability_selection,
)

data = SurvLoader().load_dataset("DLBCL")["df"]
outcome = Surv(data["time"], data["event"])
genes = data.filter(like="num_").rename(columns=lambda name: name.removeprefix("num_"))

# %% [markdown]
# ## Is there any signal?
#
# The p-values leave the diagonal that noise would follow.

# %%
sis = fast_sis(outcome, genes, fdr=0.05)
print(sis.summary(top=5))
figure, axes = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
sis.plot(ax=axes[0])
sis.plot_qq(ax=axes[1])
sis.plot_volcano(ax=axes[2])
plt.show()

# %% [markdown]
# ## Six signatures

# %%
STATISTICS = ["fast", "z", "coef", "loss"]
signatures = {}
for statistic in STATISTICS:
    screened = fast_sis(outcome, genes, statistic=statistic).selected
    fit = LinYingHazards(outcome, genes[screened]).fit_regularized("scad", alpha=CV(rng=0))
    signatures[statistic] = set(fit.selected)

lasso = LinYingHazards(outcome, genes).fit_regularized(alpha=CV(rng=0), max_features=50)
isis = fast_isis(outcome, genes)
signatures |= {"lasso": set(lasso.selected), "isis": set(isis.selected)}

figure, axes = plt.subplots(1, 3, figsize=(14, 4), layout="constrained")
lasso.path.plot(ax=axes[0])
lasso.plot(ax=axes[1])
isis.plot(ax=axes[2])
plt.show()

# %% [markdown]
# The diagonal of this table has each signature's size, and the rest their overlaps.

# %%
overlap = {a: {b: len(signatures[a] & signatures[b]) for b in signatures} for a in signatures}
print(pd.DataFrame(overlap))

# %% [markdown]
# ## Would they come out again?
#
# Hardly. Even the top gene is missed in many half-samples, and none reaches the threshold.

# %%
stable = stability_selection(outcome, genes, method="sis", rng=0)
print(stable.summary(top=5))
stable.plot(top=10)
plt.show()

# %% [markdown]
# ## Do they predict?
#
# Every step is repeated without each fold. The paper leaves out one patient at a time, which
# `folds="loo"` does; ten folds are quicker.

# %%
methods = {name: {"method": "sis", "statistic": name} for name in STATISTICS}
methods |= {"lasso": {"method": "lasso", "k": 50}, "isis": {}}
table = {}
for name, options in methods.items():
    checked = cross_validate(outcome, genes, folds=10, rng=0, **options)
    table[name] = {
        "median size": checked.n_selected.median(),
        "concordance": checked.concordance,
        "hazard ratio": checked.hazard_ratio,
        "p-value": checked.hazard_ratio_pvalue,
    }
print(pd.DataFrame(table).T.to_string(float_format="{:.3g}".format))

# %% [markdown]
# Screening on all patients first, and validating only the fit, would flatter the same method.

# %%
leaky = cross_validate(outcome, genes[fast_sis(outcome, genes).selected], method="sis", k=43, rng=0)
print(f"Concordance with the screen left outside the folds: {leaky.concordance:.3f}")

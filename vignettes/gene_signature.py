# %% [markdown]
# # A gene signature
#
# From the lymphoma study of Rosenwald et al. (2002) to a risk model, and the report that shows what
# it is worth. Time is in years.

# %%
import matplotlib.pyplot as plt
import pandas as pd
from SurvSet.data import SurvLoader

from statsmodels_fast import Surv, cross_validate, fast_signature, fast_sis, validate

data = SurvLoader().load_dataset("DLBCL")["df"]
outcome = Surv(data["time"], data["event"])
genes = data.filter(like="num_").rename(columns=lambda name: name.removeprefix("num_"))

# %% [markdown]
# ## Is there any signal?
#
# The p-values leave the diagonal that noise would follow, and they do so early. Many genes carry a
# little information, and few carry much.

# %%
sis = fast_sis(outcome, genes)
figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
sis.plot_qq(ax=axes[0])
sis.plot_volcano(ax=axes[1])
plt.show()

# %% [markdown]
# ## The signature
#
# It agrees: no short list predicts the held-out patients clearly better than all genes do.

# %%
signature = fast_signature(outcome, genes, rng=0)
print(signature.summary(top=5))
signature.plot()
plt.show()

# %% [markdown]
# ## Does it predict?
#
# Every step is repeated without each fold.

# %%
checked = cross_validate(outcome, genes, method="signature", times=[1, 2, 5], rng=0)
print(checked.summary())
figure, axes = plt.subplots(1, 3, figsize=(14, 4.5), layout="constrained")
checked.plot_risk_groups(ax=axes[0])
checked.plot_calibration(ax=axes[1])
checked.plot_auc(ax=axes[2])
plt.show()

# %% [markdown]
# Here are other methods on the same folds. "sis" is the paper's: screen, and then select by SCAD.
# The last row screens on all patients first and validates only the fit, which flatters it.

# %%
runs = {
    "signature": checked,
    "50 genes": cross_validate(outcome, genes, method="signature", k=50, rng=0),
    **{name: cross_validate(outcome, genes, method=name, rng=0) for name in ("sis", "isis")},
    "leaking": cross_validate(outcome, genes[sis.selected], method="sis", k=43, rng=0),
}
table = {name: run.metrics.loc["Harrell's C"] for name, run in runs.items()}
print(pd.DataFrame(table).T.round(3))

# %% [markdown]
# ## A second cohort
#
# Cross-validation says how the method does in patients like these. A journal will also ask for a
# cohort that played no part, so we turn to breast cancer, where SurvSet has several. We build on
# GSE4335 and validate in GSE1992, on the genes that both have. Time is now in months.
#
# Platforms differ, so each gene is rescaled. The cut-points for the risk groups come from the first
# cohort, and the signature is compared with the proliferation gene AURKA alone.

# %%
first, second = (SurvLoader().load_dataset(name)["df"] for name in ("gse4335", "gse1992"))
panel = list(first.filter(like="num_HS_").columns.intersection(second.columns))
model = fast_signature("Surv(time, event) ~ panel", first, rng=0)
external = validate(
    model,
    "Surv(time, event)",
    second,
    times=[36],
    rescale=True,
    against="num_HS_AURKA",
    cuts=model.fittedvalues.quantile([1 / 3, 2 / 3]),
)
print(external.summary())
figure, axes = plt.subplots(1, 2, figsize=(10, 4.5), layout="constrained")
external.plot_risk_groups(ax=axes[0])
external.plot_calibration(n_groups=3, ax=axes[1])
plt.show()

# %% [markdown]
# The signature holds. It ranks the new patients well, and both its slope and its ratio of observed
# to expected deaths are near 1. The low group does much better than the other two, which do not
# differ. But with 35 deaths we cannot show that thousands of genes beat AURKA alone, and a paper
# should say so.

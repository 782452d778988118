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
# ## Another cohort, and what the genes add
#
# The study nki70 has clinical covariates beside 70 genes. Its two halves stand in for two cohorts
# here. The terms outside the block of genes are kept without a penalty, and the second table
# compares the signature with them alone.

# %%
breast = SurvLoader().load_dataset("nki70")["df"]
panel = [name for name in breast.filter(like="num_") if name != "num_Age"]
first, second = breast.iloc[::2], breast.iloc[1::2]
model = fast_signature("Surv(time, event) ~ num_Age + fac_N + fac_ER + panel", first, rng=0)
print(validate(model, "Surv(time, event)", second, times=[5]).summary())

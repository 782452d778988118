# %% [markdown]
# # A table for a paper
#
# SurvSet's breast cancer study nki70 has 144 patients, 48 events, clinical covariates and 70 genes.
# Do the clinical effects remain once the genes are allowed for? There are more features than
# events, so a plain fit cannot say. The clinical covariates are named here before any look at the
# outcome.

# %%
import matplotlib.pyplot as plt
import pandas as pd
import statsmodels.formula.api as smf
from statsmodels.iolib.summary2 import summary_col
from SurvSet.data import SurvLoader

from statsmodels_fast import fast_sis, multi_split

data = SurvLoader().load_dataset("nki70")["df"]
data = data.rename(columns=lambda name: name.removeprefix("num_").removeprefix("fac_"))
genes = list(data.columns[data.columns.get_loc("Age") + 1 :])
clinical = ["Age", "N", "ER"]
formula = "Surv(time, event) ~ Age + N + ER + genes"

# %% [markdown]
# ## Named covariates, adjusted for the genes

# %%
plain = smf.linying("Surv(time, event) ~ Age + N + ER", data).fit("robust")
adjusted = smf.linying(formula, data).fit_debiased(clinical, "robust")
print(adjusted.summary())
print(adjusted.controls)
adjusted.plot()
plt.show()

# %% [markdown]
# statsmodels puts the two fits side by side, with standard errors in brackets.

# %%
names = ["Clinical", "Adjusted for genes"]
print(summary_col([plain, adjusted], model_names=names, include_r2=False))

# %% [markdown]
# A journal will want events per 100 patients and unit of time, with intervals.


# %%
def column(fit):
    estimates = 100 * fit.conf_int().assign(coef=fit.params)
    cells = estimates.apply(lambda e: f"{e['coef']:.2f} ({e[0]:.2f} to {e[1]:.2f})", axis=1)
    return pd.DataFrame({"Difference (95% CI)": cells, "P": fit.pvalues.map("{:.3f}".format)})


table = pd.concat([column(plain), column(adjusted)], axis=1, keys=names)
print(table.to_string())

# %% [markdown]
# ## Genes that the data choose
#
# Each of these goes along with survival by itself, after correcting for all 70.

# %%
print(fast_sis("Surv(time, event) ~ genes", data, fwer=0.05, rng=0).summary(top=3))

# %% [markdown]
# It is much harder to show that a gene adds to the other genes and the covariates.
# This study cannot, and the
# summary says so. A refit of the top genes would have printed small p-values all the same.

# %%
print(multi_split(formula, data, rng=0).summary(top=3))

# %% [markdown]
# # Quick start
#
# Rosenwald et al. (2002) measured 7,399 gene expressions in 240 patients with diffuse large
# B-cell lymphoma. The SurvSet package ships the study. Some survival times are tied.

# %%
import statsmodels.formula.api as smf
from SurvSet.data import SurvLoader

from statsmodels_fast import fast_isis, fast_sis

data = SurvLoader().load_dataset("DLBCL")["df"]
genes = [name for name in data.columns if name.startswith("num_")]

# %% [markdown]
# In a formula, a list of column names is one term. Screening ranks each gene by itself.

# %%
sis = fast_sis("Surv(time, event) ~ genes", data)
print(sis.summary(top=5))

# %% [markdown]
# Genes near the top often carry the same information. Iterated screening chooses a few that
# work together.

# %%
isis = fast_isis("Surv(time, event) ~ genes", data)
print(isis.summary())

# %% [markdown]
# Importing the package has added the additive hazards model to statsmodels. Time is in years
# here, so a coefficient is the number of extra deaths per patient-year for one unit of
# expression. The genes were chosen on these same patients, so the p-values are too small;
# `isis.refit()` gives the same fit with a note that says so.

# %%
signature = list(isis.selected)
print(smf.linying("Surv(time, event) ~ signature", data).fit().summary())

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
# expression. A plain fit of the genes just chosen would overstate the evidence for them. For genes
# that are named beforehand, such as the first two, this gives intervals that hold.

# %%
model = smf.linying("Surv(time, event) ~ genes", data)
print(model.fit_debiased(genes[:2]).summary())

# %% [markdown]
# # A clinical report
#
# The Stanford heart transplant study, as SurvSet ships it. A patient who gets a transplant has two
# rows, one before it and one after, so the transplant is a time-varying covariate.

# %%
import matplotlib.pyplot as plt
import pandas as pd
import statsmodels.formula.api as smf
from SurvSet.data import SurvLoader

import statsmodels_fast  # noqa: F401

heart = SurvLoader().load_dataset("heart")["df"]
data = pd.DataFrame(
    {
        "patient": heart["pid"],
        "start": heart["time"] / 365.25,
        "stop": heart["time2"] / 365.25,
        "died": heart["event"],
        # The file has age minus 48 years.
        "age": pd.cut(heart["num_age"] + 48, [0, 45, 52, 99], labels=["young", "middle", "old"]),
        "transplant": heart["fac_transplant"].astype(int),
        "surgery": heart["fac_surgery"].astype(int),
        "era": heart["num_year"].gt(3).map({False: "early", True: "late"}),
    }
)
print(data.head())

# %% [markdown]
# Each era of the programme gets its own baseline hazard. Robust standard errors must treat a
# patient's rows as one unit, so they are clustered by patient. Time is in years, so a coefficient
# is a difference in deaths per patient-year.

# %%
model = smf.linying("Surv(start, stop, died) ~ age + surgery + transplant", data, strata="era")
res = model.fit(cov_type="cluster", groups="patient")
print(res.summary())

# %%
res.plot()
plt.show()

# %% [markdown]
# The age groups can be tested together, and compared in pairs.

# %%
print(res.wald_test_terms())
print(res.t_test_pairwise("age").result_frame[["coef", "std err", "pvalue-hs"]])

# %% [markdown]
# The model says that each effect is the same at all times. The plot shows the effect that fits this
# worst. Its curve rises and then falls: old age matters more in the first months than later. So
# read that coefficient as an average over follow-up, and the late part of the curves with care.

# %%
constancy = res.test_constancy(rng=0)
print(constancy.summary())
constancy.plot()
plt.show()

# %% [markdown]
# Inside `varying()`, the effect of age is a free function of time. The slope of a curve is the
# effect at that time. Few old patients live long, so the fit says where it has to stop.

# %%
formula = "Surv(start, stop, died) ~ varying(age) + surgery + transplant"
changing = smf.linying(formula, data, strata="era").fit(cov_type="cluster", groups="patient")
print(changing.summary())
changing.plot_cumulative()
plt.show()

# %% [markdown]
# Survival curves are for patients who keep their covariates throughout. The stratum comes from the
# new data's `era` column.

# %%
patients = pd.DataFrame(
    {"age": ["young", "old"], "surgery": 0, "transplant": 0, "era": "late"},
    index=["45 or younger", "over 52"],
)
print(res.get_prediction(patients, "survival", times=[0.5, 1, 2]).summary_frame().round(2))

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
res.plot_survival(patients, ax=left)
res.plot_baseline(ax=right)
plt.show()

# %% [markdown]
# The table goes into a report as LaTeX, or as HTML, which is also what a notebook shows.

# %%
names = ["Age 46 to 52", "Age over 52", "Prior surgery", "Transplant"]
summary = res.summary(yname="Death", xname=names, title="Excess deaths per patient-year")
print(summary.tables[1].as_latex_tabular())
html = summary.as_html()
summary

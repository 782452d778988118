# %% [markdown]
# # Checking a result against ahaz
#
# This needs R with ahaz from CRAN, and the `parity` extra for rpy2. Without them it prints our side
# and says what is missing.

# %%
import numpy as np
from SurvSet.data import SurvLoader

from statsmodels_fast import LinYingHazards, Surv, fast_sis

try:
    from rpy2.robjects import FloatVector, globalenv, r

except Exception:  # rpy2 or R is not installed
    has_ahaz = False
else:
    has_ahaz = r('nzchar(system.file(package="ahaz"))')[0]

# %% [markdown]
# ahaz refuses tied times, so both sides get the same untied ones. This is the breast cancer study
# of Sorlie et al. (2003), which ahaz's own examples use.

# %%
data = SurvLoader().load_dataset("NSBCD")["df"]
time, status = data["time"] + 1e-4 * np.arange(len(data)), data["event"]
X = data.filter(like="num_").to_numpy()

if has_ahaz:
    r("suppressMessages(library(ahaz))")
    globalenv["surv"] = r["Surv"](FloatVector(time), FloatVector(status))
    globalenv["X"] = r["matrix"](FloatVector(X.ravel(order="F")), nrow=len(X))


def check(ours, r_code, tolerance):
    ours = np.asarray(ours)
    print("ours:", ours[:4])
    if not has_ahaz:
        print("R, rpy2 or ahaz is not installed, so there is nothing to compare with.")
        return
    theirs = np.array(r(r_code))
    difference = np.abs(ours - theirs).max() / np.abs(theirs).max()
    print("ahaz:", theirs[:4], f"\nlargest relative difference: {difference:.1e}")
    assert difference < tolerance


# %% [markdown]
# ## A fit, and its robust standard errors

# %%
res = LinYingHazards(Surv(time, status), X[:, :10]).fit(cov_type="robust")
check(res.params, "coef(ahaz(surv, X[, 1:10]))", 1e-10)
check(res.bse, "sqrt(diag(vcov(ahaz(surv, X[, 1:10], robust=TRUE))))", 1e-10)

# %% [markdown]
# ## A screen

# %%
scores = fast_sis(Surv(time, status), X, statistic="z").scores
check(scores, "with(ahaz(surv, X, univariate=TRUE), d / sqrt(B))", 1e-10)

# %% [markdown]
# ## The lasso
#
# ahaz's default tolerance is loose, so tighten it. Its `lambda` is our `alpha`.

# %%
reg = LinYingHazards(Surv(time, status), X).fit_regularized(alpha=0.15)
code = """
tight <- list(thresh=1e-13, maxit=1e7)
path <- ahazpen(surv, X, lambda=seq(0.4, 0.15, length.out=20), control=tight)
path$beta[path$beta[, 20] != 0, 20]
"""
check(reg.params[reg.selected], code, 1e-6)

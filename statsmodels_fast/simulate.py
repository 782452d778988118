"""The simulation designs of Gorst-Rasmussen and Scheike's paper on FAST screening.

Survival times are exponential given the features, with a rate that is a *link* of a linear
predictor. Censoring times are exponential too. The links are calibrated to be about equally
informative, and to censor a quarter of the rows when one standard normal feature has
coefficient 1:

=======  ==============================================  ==============
link     hazard at x                                     censoring rate
=======  ==============================================  ==============
"logit"  ``1 / (1 + exp(1.39 x))``                       0.12
"cox"    ``exp(0.68 x)``                                 0.30
"log"    ``log(e + (1.39 x)**2) / (1 + exp(1.39 x))``    0.17
=======  ==============================================  ==============
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from .inputs import options
from .inputs.surv import Surv
from .numerics.arrays import Floats, Ints

__all__ = [
    "Simulated",
    "censoring_design",
    "hazard",
    "isis_design",
    "minimum_model_size",
    "outcome",
    "sis_design",
]

_CENSORING_RATES = {"logit": 0.12, "cox": 0.3, "log": 0.17}
_N_CORRELATED = 15
_ISIS_COEFS = {
    "a": [-0.96, 0.90, 1.20, 0.96, -0.85, 1.08],
    "b": [-0.96, 0.90, 1.20, 0.96, -0.85, 1.08],
    "c": [4 / 3, 4 / 3, 4 / 3, -2 * np.sqrt(2)],
    "d": [4 / 3, 4 / 3, 4 / 3, -2 * np.sqrt(2), 2 / 3],
}


@dataclass(frozen=True, eq=False)
class Simulated:
    """One simulated study.

    Attributes
    ----------
    endog : Surv
    exog : ndarray, shape (n, p)
    coefs : ndarray, shape (p,)
        Of the linear predictor. The hazard falls with it under the "logit" and "log" links.
    """

    endog: Surv
    exog: Floats
    coefs: Floats

    @property
    def true_features(self) -> Ints:
        """The positions of the features that matter."""
        return np.flatnonzero(self.coefs)


def hazard(x: Any, link: str) -> Floats:
    """The hazard rate at a linear predictor.

    Parameters
    ----------
    x : array_like
    link : {"logit", "cox", "log"}

    Returns
    -------
    ndarray
    """
    x = np.asarray(x, dtype=float)
    if options.choice(link, "link", tuple(_CENSORING_RATES)) == "cox":
        return np.exp(0.68 * x)
    logistic = special.expit(-1.39 * x)
    return logistic if link == "logit" else np.log(np.e + (1.39 * x) ** 2) * logistic


def outcome(x: Any, *, link: str = "cox", censoring_rate: Any = None, rng: Any = None) -> Surv:
    """Draw censored survival times for any linear predictor.

    Parameters
    ----------
    x : array_like, shape (n,)
    link : {"logit", "cox", "log"}
    censoring_rate : float or array_like, optional
        The hazard of being censored; by default the link's own.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    Surv
    """
    generator, rates = np.random.default_rng(rng), hazard(x, link)
    censoring = np.asarray(_CENSORING_RATES[link] if censoring_rate is None else censoring_rate)
    if not (censoring >= 0).all():
        raise ValueError("censoring_rate cannot be negative or missing.")
    with np.errstate(divide="ignore"):
        death = generator.standard_exponential(len(rates)) / rates
        dropout = generator.standard_exponential(len(rates)) / censoring
    return Surv(np.minimum(death, dropout), death <= dropout)


def _coefs(leading: Any, p: int) -> Floats:
    return np.r_[leading, np.zeros(options.whole_number(p, "p", len(leading)) - len(leading))]


def _correlate(features: Floats, common: Floats, rho: float) -> None:
    block = features[:, :_N_CORRELATED]
    block[:] = np.sqrt(1 - rho) * block + np.sqrt(rho) * common[:, None]


def sis_design(
    *,
    n: int = 300,
    p: int = 20_000,
    s: int = 3,
    rho: float = 0.0,
    link: str = "logit",
    rng: Any = None,
) -> Simulated:
    """The design of the paper's Table 1.

    A third of the features are normal, a third double exponential, and a third a mixture of
    N(-1, 1) and N(1, 0.5). The first 15 share a common normal factor.

    Parameters
    ----------
    n, p : int
    s : int
        The first s features matter, with coefficients 1, 1.3, 1, 1.3 and so on.
    rho : float
        The correlation among the first 15 features.
    link : {"logit", "cox", "log"}
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    Simulated
    """
    generator, n = np.random.default_rng(rng), options.whole_number(n, "n", 2)
    coefs = _coefs(np.resize([1.0, 1.3], options.whole_number(s, "s", 0)), p)
    third, two_thirds = p // 3, 2 * p // 3
    features = np.empty((n, p))
    features[:, :third] = generator.standard_normal((n, third))
    features[:, third:two_thirds] = generator.laplace(size=(n, two_thirds - third))
    normal = generator.standard_normal((n, p - two_thirds))
    upper = generator.integers(2, size=normal.shape, dtype=bool)
    features[:, two_thirds:] = np.where(upper, 1 + np.sqrt(0.5) * normal, normal - 1)
    _correlate(
        features, generator.standard_normal(n), options.number(rho, "rho", 0, 1, closed="left")
    )
    return Simulated(
        outcome(features[:, :s] @ coefs[:s], link=link, rng=generator), features, coefs
    )


def censoring_design(
    *,
    n: int = 300,
    p: int = 20_000,
    distribution: str = "normal",
    dependence: float = 0.0,
    rng: Any = None,
) -> Simulated:
    """The design of the paper's Table 2: features that are not normal, and informative censoring.

    The features have mean 0 and variance 1, and the first 15 have correlation 0.125 through a
    common factor of the same distribution. The first six matter, under the "log" link.

    Their coefficients are -1 and -1.3, so the hazard rises with them. The paper prints them as
    positive, but its results for exponential features arise only with this sign. For the
    symmetric distributions the sign makes no difference.

    Parameters
    ----------
    n, p : int
    distribution : {"normal", "t", "exponential"}
        The t distribution has 4 degrees of freedom.
    dependence : float
        The paper's k. Censoring follows the same model, with the coefficients times this.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    Simulated
    """
    generator, n = np.random.default_rng(rng), options.whole_number(n, "n", 2)
    coefs = _coefs([-1.0, -1.3] * 3, p)
    draws = {
        "normal": generator.standard_normal,
        "t": lambda size: generator.standard_t(4, size) / np.sqrt(2),
        "exponential": lambda size: generator.standard_exponential(size) - 1,
    }
    draw: Any = draws[options.choice(distribution, "distribution", tuple(draws))]
    features = draw((n, p))
    _correlate(features, draw(n), 0.125)
    linear = features[:, :6] @ coefs[:6]
    censoring = hazard(options.number(dependence, "dependence", -np.inf) * linear, "log")
    return Simulated(
        outcome(linear, link="log", censoring_rate=censoring, rng=generator), features, coefs
    )


def isis_design(
    case: str = "a", *, n: int = 300, p: int = 500, link: str = "logit", rng: Any = None
) -> Simulated:
    """The design of the paper's Table 3, with standard normal features.

    Parameters
    ----------
    case : {"a", "b", "c", "d"}
        In "a" the features are independent and six matter. In "b" all correlations are 0.5. In
        "c" four matter, and the fourth has no marginal association with survival. "d" adds a
        weak fifth, which is independent of all others.
    n, p : int
    link : {"logit", "cox", "log"}
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    Simulated
    """
    generator, n = np.random.default_rng(rng), options.whole_number(n, "n", 2)
    coefs = _coefs(_ISIS_COEFS[options.choice(case, "case", tuple(_ISIS_COEFS))], p)
    own, common = generator.standard_normal((n, p)), generator.standard_normal(n)
    features = own if case == "a" else (own + common[:, None]) / np.sqrt(2)
    if case in "cd":
        features[:, 3] = common
    if case == "d":
        features[:, 4] = own[:, 4]
    return Simulated(
        outcome(features[:, :6] @ coefs[:6], link=link, rng=generator), features, coefs
    )


def minimum_model_size(scores: Any, true_features: Any) -> int:
    """How far down a ranking one must go to have all true features.

    Parameters
    ----------
    scores : array_like, shape (p,)
        In the features' own order; the largest absolute value is the best. A tie with a true
        feature counts against it.
    true_features : array_like of int
        Positions.

    Returns
    -------
    int
    """
    sizes = np.nan_to_num(np.abs(np.asarray(scores, dtype=float)), nan=-1.0)
    wanted = sizes[np.asarray(true_features, dtype=np.intp)]
    return int(np.count_nonzero(sizes >= wanted.min())) if len(wanted) else 0

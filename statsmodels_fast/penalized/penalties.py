"""The penalties that users choose, each with its own formulas.

The solver minimises weighted lassos with a ridge term. A penalty tells it the *level* of each
feature's lasso term, which may depend on a *pilot*: the size of an earlier estimate.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, TypeAlias

import numpy as np
import pandas as pd

from ..inputs import options
from ..inputs.matrix import per_feature
from ..messages import quote, some
from ..numerics.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class ElasticNet:
    """The lasso, the elastic net, their adaptive forms, and the ridge.

    On standardised features, the penalty is
    ``alpha * L1_wt * sum(weights * abs(b)) + alpha * (1 - L1_wt) * sum(b**2) / 2``.

    Parameters
    ----------
    L1_wt : float
        The share of the penalty that is lasso, from 0 to 1. With 0 it is the ridge.
    weights : array_like, Series or callable, optional
        A weight for each feature's lasso term: 0 leaves it unpenalised, and infinity excludes
        it. A Series is matched by label. A function is called with the `LinYingHazards` model
        of the rows being fitted, and so again in each fold of a cross-validation.

    Examples
    --------
    The adaptive lasso, with weights from the standardised unpenalised estimate:

    >>> adaptive = ElasticNet(weights=lambda m: 1 / abs(m.fit().params * m.exog.std(axis=0)))
    """

    L1_wt: float = 1.0
    weights: Any = None
    steps: ClassVar[int] = 1

    def __post_init__(self) -> None:
        options.number(self.L1_wt, "L1_wt", 0, 1, closed="both")
        if self.L1_wt == 0 and self.weights is not None:
            raise ValueError(
                "weights multiply the lasso term, and a ridge has none. Leave them out; "
                "keep= frees a feature from the ridge."
            )

    def __str__(self) -> str:
        name = {1.0: "lasso", 0.0: "ridge"}.get(self.L1_wt, f"elastic net, L1_wt={self.L1_wt:g}")
        return name if self.weights is None else f"weighted {name}"

    def _pilot_scale(self, mean_diagonal: float) -> float:
        """Zero, since no earlier estimate matters."""
        return 0.0

    def _levels(self, alphas: Floats, pilot: Floats) -> Floats:
        """The level for each alpha (rows), which all features share."""
        return alphas[:, None]

    def _entry_alphas(self, gradient: Floats, pilot: Floats) -> Floats:
        """The alpha at which each feature's level falls to the size of its gradient."""
        return gradient


@dataclass(frozen=True, eq=False)
class SCAD:
    """Stepwise SCAD: a lasso that spares the features whose initial estimate is large.

    Feature j's penalty is ``w(scale * abs(start[j])) * abs(b[j])``, where ``w(x)`` is alpha up
    to ``x = alpha`` and falls in a straight line to zero at ``x = a * alpha``.

    Parameters
    ----------
    a : float
        Above 2.
    steps : int
        With more than one, each step starts from the previous solution, which is also carried
        from one alpha to the next.
    start : array_like, Series or callable, optional
        The initial estimate, on the features' own scale. By default it is the unpenalised
        estimate, or zero when there are at least as many features as rows. A function is
        called as for `ElasticNet`.
    scale : float, optional
        By default the mean of diag D / W, which removes the unit of time.
    weights : array_like, Series or callable, optional
        As for `ElasticNet`.
    """

    a: float = 3.7
    steps: int = 1
    start: Any = None
    scale: float | None = None
    weights: Any = None
    L1_wt: ClassVar[float] = 1.0

    def __post_init__(self) -> None:
        options.number(self.a, "a", 2)
        options.whole_number(self.steps, "steps")
        if self.scale is not None:
            options.number(self.scale, "scale", 0)

    def __str__(self) -> str:
        return "one-step SCAD" if self.steps == 1 else f"{self.steps}-step SCAD"

    def _pilot_scale(self, mean_diagonal: float) -> float:
        """What turns a coefficient into a pilot, which has the units of alpha."""
        return self.scale or mean_diagonal

    def _levels(self, alphas: Floats, pilot: Floats) -> Floats:
        """The slope of SCAD at the pilot, for each alpha (rows) and each feature (columns)."""
        alphas = alphas[:, None]
        return np.minimum(alphas, np.maximum(self.a * alphas - pilot, 0.0) / (self.a - 1))

    def _entry_alphas(self, gradient: Floats, pilot: Floats) -> Floats:
        """The alpha at which each feature's level falls to the size of its gradient.

        For a pilot above the gradient, this solves ``(a alpha - pilot) / (a - 1) = gradient``.
        """
        return gradient + np.maximum(pilot - gradient, 0.0) / self.a


Penalty: TypeAlias = ElasticNet | SCAD


@dataclass(frozen=True)
class SamplePenalty:
    """A penalty whose per-feature options have been worked out for one sample.

    Attributes
    ----------
    rule : ElasticNet or SCAD
        Without those options, so that it is cheap to send to a worker.
    weights : ndarray, shape (p,)
        Zero for a kept feature, infinite for an excluded one.
    start : ndarray, shape (p,), optional
        The estimate behind the first pilot; None for the unpenalised one.
    """

    rule: Penalty
    weights: Floats
    start: Floats | None


def as_penalty(value: Any, name: str, L1_wt: float = 1.0) -> Penalty:
    """Read a penalty or its name."""
    if isinstance(value, str) and value == "elastic_net":
        return ElasticNet(L1_wt)
    if L1_wt != 1.0:
        raise ValueError(f'L1_wt goes with {name}="elastic_net", or inside ElasticNet(L1_wt=...).')
    if isinstance(value, ElasticNet | SCAD):
        return value
    named: dict[str, Penalty] = {"lasso": ElasticNet(), "ridge": ElasticNet(0.0), "scad": SCAD()}
    if isinstance(value, str) and value in named:
        return named[value]
    raise ValueError(
        f'{name} must be "lasso", "ridge", "elastic_net", "scad", ElasticNet(...) or SCAD(...); '
        f"got {quote(value)}."
    )


def check_selects(penalty: Penalty) -> Penalty:
    """Refuse the ridge where features are to be selected."""
    if not penalty.L1_wt:
        raise ValueError('A ridge selects no features. Use "lasso" or "scad", or fast_signature.')
    return penalty


def _per_feature_options(penalty: Penalty) -> dict[str, Any]:
    given = {name: getattr(penalty, name, None) for name in ("weights", "start")}
    return {name: value for name, value in given.items() if value is not None}


def restrict(penalty: Penalty, labels: pd.Index, positions: Ints) -> Penalty:
    """The penalty for some columns. Positions beyond `labels` are covariates, which are kept."""
    changes = {}
    for name, value in _per_feature_options(penalty).items():
        if not callable(value):
            values = np.r_[per_feature(value, labels, name), 0.0]
            changes[name] = values[np.minimum(positions, len(labels))]
    return replace(penalty, **changes)


def for_sample(
    penalty: Penalty, labels: pd.Index, keep: Ints, model: Callable[[], Any]
) -> SamplePenalty:
    """Work out the per-feature options, calling `model` only if one of them is a function."""
    values = {
        name: per_feature(value(model()) if callable(value) else value, labels, name)
        for name, value in _per_feature_options(penalty).items()
    }
    weights = np.array(values.get("weights", np.ones(len(labels))))
    if (weights < 0).any():
        raise ValueError(f"Penalty weights cannot be negative; see {some(labels[weights < 0])}.")
    weights[keep] = 0.0
    start = values.get("start")
    if start is not None and np.isinf(start).any():
        raise ValueError(f"start must be finite; see {some(labels[np.isinf(start)])}.")
    without_options: dict[str, Any] = dict.fromkeys(values)
    return SamplePenalty(replace(penalty, **without_options), weights, start)

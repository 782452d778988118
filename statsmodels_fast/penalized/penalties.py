"""The penalties that users choose, and the numbers that they come to."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..core.arrays import Floats, Ints
from ..inputs import options
from ..inputs.matrix import per_feature
from ..messages import quote, some


@dataclass(frozen=True)
class Shrinkage:
    """A penalty with its per-feature options worked out for one sample.

    An elastic net is a SCAD step from a start of zero, plus a ridge term.

    Attributes
    ----------
    weights : ndarray, shape (p,)
        Zero for a kept feature, infinite for an excluded one.
    start : ndarray, shape (p,), optional
        SCAD's initial estimate; None for the unpenalised one.
    """

    weights: Floats
    l1_share: float = 1.0
    is_scad: bool = False
    a: float = 3.7
    steps: int = 1
    start: Floats | None = None
    scale: float | None = None


@dataclass(frozen=True, eq=False)
class ElasticNet:
    """The lasso, the elastic net and their adaptive forms.

    On standardised features, the penalty is
    ``alpha * L1_wt * sum(weights * abs(b)) + alpha * (1 - L1_wt) * sum(b**2) / 2``.

    Parameters
    ----------
    L1_wt : float
        The share of the penalty that is lasso, above 0 and at most 1.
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

    def __post_init__(self) -> None:
        options.number(self.L1_wt, "L1_wt", 0, 1, closed="right")

    def __str__(self) -> str:
        name = "lasso" if self.L1_wt == 1 else f"elastic net, L1_wt={self.L1_wt:g}"
        return name if self.weights is None else f"weighted {name}"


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

    def __post_init__(self) -> None:
        options.number(self.a, "a", 2)
        options.whole_number(self.steps, "steps")
        if self.scale is not None:
            options.number(self.scale, "scale", 0)

    def __str__(self) -> str:
        return "one-step SCAD" if self.steps == 1 else f"{self.steps}-step SCAD"


Penalty: TypeAlias = ElasticNet | SCAD


def as_penalty(value: Any, name: str, L1_wt: float = 1.0) -> Penalty:
    """Read a penalty or its name."""
    if isinstance(value, str) and value == "elastic_net":
        return ElasticNet(L1_wt)
    if L1_wt != 1.0:
        raise ValueError(f'L1_wt goes with {name}="elastic_net", or inside ElasticNet(L1_wt=...).')
    if isinstance(value, ElasticNet | SCAD):
        return value
    if isinstance(value, str) and value in ("lasso", "scad"):
        return ElasticNet() if value == "lasso" else SCAD()
    raise ValueError(
        f'{name} must be "lasso", "elastic_net", "scad", ElasticNet(...) or SCAD(...); '
        f"got {quote(value)}."
    )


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


def settle(penalty: Penalty, labels: pd.Index, keep: Ints, model: Callable[[], Any]) -> Shrinkage:
    """Work out the per-feature options, calling `model` only if one of them is a function."""
    values = {
        name: per_feature(value(model()) if callable(value) else value, labels, name)
        for name, value in _per_feature_options(penalty).items()
    }
    weights = np.array(values.get("weights", np.ones(len(labels))))
    if (weights < 0).any():
        raise ValueError(f"Penalty weights cannot be negative; see {some(labels[weights < 0])}.")
    weights[keep] = 0.0
    if isinstance(penalty, ElasticNet):
        return Shrinkage(weights, l1_share=float(penalty.L1_wt))
    start = values.get("start")
    if start is not None and np.isinf(start).any():
        raise ValueError(f"start must be finite; see {some(labels[np.isinf(start)])}.")
    return Shrinkage(weights, 1.0, True, float(penalty.a), penalty.steps, start, penalty.scale)

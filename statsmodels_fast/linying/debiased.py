"""The effects of a few named features, adjusted for all others however many."""

from __future__ import annotations

from typing import Any, NoReturn

import numpy as np
import pandas as pd

from ..analysis import Analysis
from ..analysis.naming import as_list, is_wide, named_columns
from ..messages import count, some, warn
from ..numerics.arrays import Floats, Ints
from ..numerics.linalg import COLLINEAR, Cholesky, quadratic_form
from ..saving import Saved
from ..significance.working_model import EVENTS_PER_COLUMN
from ..survival.martingales import apply_g, apply_h, null_residuals, score_residuals
from ..survival.projection import Projection
from ..survival.scan import Scan
from .coefficients import CoefficientResults
from .controls import feature_controls, outcome_controls
from .unpenalized import check_support, refuse_constant

_MOST_CONTROLS = 200
_EVENTS_PER_CONTROL = 4
_CROWDED = (
    "More features go with the outcome, or with a named feature, than the events allow to adjust "
    "for. Confounding may remain, and the intervals may miss."
)


def _always_in(analysis: Analysis, named: Ints) -> Ints:
    """The named and kept columns, the rest of their factors, and the terms beside any blocks."""
    study, given = analysis.study, np.r_[named, analysis.kept]
    design, terms = study.design, study.design.select(np.arange(len(analysis.labels))).by_term()
    narrow = [places for term, places, _ in terms if not is_wide(term, design)]
    if len(narrow) == len(terms):
        narrow = [places for places in narrow if np.isin(places, given).any()]
    given, events = np.unique(np.concatenate([given, *narrow])), study.facts.n_events
    is_all = len(given) == len(design.labels)
    if not study.can_gather(len(given)) or (len(given) > events / 2 and not is_all):
        raise ValueError(
            f"{len(given):,} named and kept features are too many for {count(events, 'event')}. "
            "Name fewer at a time, or use multi_split to let the data choose."
        )
    return given


def debias(model: Any, analysis: Analysis, features: Any) -> DebiasedResults:
    """Estimate each named term beside the other named ones, and beside controls of its own."""
    study, units = analysis.study, analysis.units
    study.design.refuse_varying("fit_debiased")
    labels, risk, events = study.design.labels, study.sample.risk, study.facts.n_events
    sets = named_columns(study.design, analysis.labels, as_list(features), "features")
    if not sets:
        raise ValueError("features is empty. Name the features whose effects are wanted.")
    named = np.concatenate(sets)
    given, scan = _always_in(analysis, named), analysis.scan()
    refuse_constant(labels[named[scan.constant[named]]], study)

    groups = study.sample.group_codes
    most = int(np.clip(events / _EVENTS_PER_CONTROL, 1, _MOST_CONTROLS))
    selects = len(labels) - len(given) > min(events / EVENTS_PER_COLUMN, _MOST_CONTROLS)
    shared = (
        outcome_controls(scan, groups, given, most) if selects else np.flatnonzero(~scan.constant)
    )
    crowded = selects and len(shared) >= most
    controls, directions, residuals = [], [], []
    for columns in sets:
        others = np.setdiff1d(np.union1d(given, shared), columns)
        for column in columns if selects else ():
            own = feature_controls(
                scan, groups, column, np.setdiff1d(given, columns), columns, most
            )
            others, crowded = np.union1d(others, own), crowded or len(own) >= most
        direction, linear = _adjusted(scan, columns, others, labels)
        controls += [labels[np.setdiff1d(others, named)].tolist()] * len(columns)
        directions.append(direction)
        residuals.append(score_residuals(risk, direction, linear))
    if crowded:
        warn(_CROWDED)

    direction = np.hstack(directions)
    cov: Floats = (
        units.covariance(np.hstack(residuals))
        if units.is_robust
        else direction.T @ apply_g(risk, direction)
    )
    check_support(study, units, cov)
    narrow = model._from_study(study.gathered(named).without_data())
    estimates = null_residuals(risk) @ direction, (cov + cov.T) / 2
    width = len(labels) - len(named)
    return DebiasedResults(
        narrow, *estimates, units.cov_type, units.n_clusters, controls, width, crowded
    )


def _adjusted(scan: Scan, columns: Ints, others: Ints, labels: pd.Index) -> tuple[Floats, Floats]:
    """In the model of both sets: the vectors whose scores estimate `columns`, and the fit."""
    risk, controls = scan.risk, Projection(scan.risk, scan.columns(others))
    left, loadings = controls.split(scan.columns(columns))
    D = left.T @ apply_h(risk, left)
    factor = Cholesky(D)
    if len(factor.dependent) or (np.diag(D) <= 100 * COLLINEAR * scan.d_diagonal[columns]).any():
        shares = np.abs(controls.whitener @ loadings).max(axis=1) * scan.spread[others]
        partners = labels[others[shares > 1e-5 * scan.spread[columns].max()]]
        raise ValueError(
            f"The effect of {some(labels[columns])} cannot be told apart from that of "
            f"{some(partners) or 'each other'}, which determine it. Leave those out of the model."
        )
    direction = left @ factor.solve(np.eye(len(columns)))
    residuals = null_residuals(risk)
    return direction, controls.basis @ (residuals @ controls.basis) + left @ (residuals @ direction)


class DebiasedResults(Saved, CoefficientResults, kind="debiased fit"):
    """The effects of some named features, as `LinYingHazards.fit_debiased` returns them.

    It has the table and the tests of a plain fit. It holds no rows, and does not predict.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        For the named features, as differences in events per unit of time.
    controls : Series
        For each, the labels of the unnamed features that it was adjusted for.
    cov_type : str
    nobs, n_events, n_dropped : int
    n_groups : int or None
    wald_statistic, wald_pvalue : float
        The test that all named effects are zero.
    """

    _TITLE = "Debiased Lin-Ying Results"

    def __init__(
        self,
        model: Any,
        params: Floats,
        cov: Floats,
        cov_type: str,
        n_groups: int | None,
        controls: list[list[Any]],
        n_others: int,
        crowded: bool,
    ) -> None:
        self._controls, self._n_others, self._crowded = controls, n_others, crowded
        super().__init__(model, params, cov, quadratic_form(cov, params), cov_type, n_groups)
        self.controls = pd.Series(controls, self._labels, name="controls")

    def _saved_state(self) -> dict[str, Any]:
        return {
            **{name: getattr(self, name) for name in ("model", "params", "cov_type", "n_groups")},
            "cov": self.normalized_cov_params,
            "controls": self._controls,
            "n_others": self._n_others,
            "crowded": self._crowded,
        }

    def _restore(self, state: dict[str, Any]) -> None:
        DebiasedResults.__init__(self, **state)

    def remove_data(self) -> None:
        """Do nothing, since the result holds no rows."""

    def predict(self, *args: Any, **options: Any) -> NoReturn:
        """Not available for any `args` or `options`: the other features' effects are unknown."""
        raise ValueError(
            "A debiased fit estimates only some effects. Use fast_signature to predict."
        )

    def _remarks(self) -> list[str]:
        sizes = sorted({len(own) for own in self._controls})
        used = f"{sizes[0]:,}" + (f" to {sizes[-1]:,}" if len(sizes) > 1 else "")
        return [
            f"Each effect is adjusted for the others here, and for {used} of the "
            f"{count(self._n_others, 'further feature')}. That is enough if few of those matter.",
            *([_CROWDED] if self._crowded else []),
            "The p-values and intervals hold only for features chosen before seeing the outcome. "
            "For features that the data choose, use multi_split.",
        ]

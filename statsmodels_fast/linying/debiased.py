"""The effects of a few named features, adjusted for all others however many."""

from __future__ import annotations

from typing import Any, NoReturn

import numpy as np
import pandas as pd

from ..analysis import Analysis
from ..analysis.naming import as_list, is_wide, named_columns
from ..messages import count, some, warn
from ..numerics.arrays import Floats, Ints, divide
from ..numerics.linalg import COLLINEAR, Cholesky, quadratic_form
from ..saving import SaveableResults
from ..significance.terms import flexible_model, spline
from ..significance.working_model import EVENTS_PER_COLUMN, WorkingModel
from ..survival.martingales import apply_g, apply_h, null_residuals, score_residuals
from ..survival.projection import Projection, WeightedProjection
from ..survival.scan import Scan
from ..survival.units import Units
from .coefficients import CoefficientResults
from .confounding import entangled
from .controls import feature_controls, neighbours, outcome_controls
from .unpenalized import check_support, refuse_constant

_MOST_CONTROLS = 200
_EVENTS_PER_CONTROL = 4
_MOST_DF = 4
_DOUBT_LEVEL = 0.02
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
    controls, directions, residuals, doubtful = [], [], [], []
    for columns in sets:
        others = np.setdiff1d(np.union1d(given, shared), columns)
        for column in columns if selects else ():
            own = feature_controls(
                scan, groups, column, np.setdiff1d(given, columns), columns, most
            )
            others, crowded = np.union1d(others, own), crowded or len(own) >= most
        curves = _curves(
            scan, units, columns, np.setdiff1d(others, entangled(study.design, columns))
        )
        if selects:
            together = np.column_stack(
                [neighbours(scan, j, np.r_[others, columns]) for j in columns]
            )
            curves = np.hstack([curves, together])
            if _predict_outcome(scan, units, np.r_[others, columns], together):
                doubtful += labels[columns].tolist()
        direction, linear = _adjusted(scan, columns, others, curves, labels)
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
        narrow, *estimates, units.cov_type, units.n_clusters, controls, width, crowded, doubtful
    )


def _curves(scan: Scan, units: Units, columns: Ints, controls: Ints) -> Floats:
    """Further columns, in case the controls do not simply add to the hazard.

    A bend biases an effect only if the named feature has it too. So there are curves for each
    link, as there are controls for each: the terms and the relative hazard of a flexible Cox model,
    and a spline of the named feature's fitted values.
    """
    risk, values = scan.risk, scan.columns(controls)
    if not len(controls):
        return values
    model, straight = (
        flexible_model(risk, units, values),
        WeightedProjection(risk, values, risk.shares),
    )
    fitted = straight.basis @ straight.split(scan.columns(columns))[1]
    df = int(np.clip(1 + model.n_events / EVENTS_PER_COLUMN / len(columns), 1, _MOST_DF))
    bends = [spline(risk, x, df) for x in divide(fitted, scan.spread[columns]).T]
    curves = np.column_stack([model.hazards, *bends, model.columns[:, len(controls) :]])
    if units.clusters is None:
        return curves
    n_clusters = len(np.unique(units.clusters[risk.event_weights > 0]))
    return curves[:, : max(n_clusters // EVENTS_PER_COLUMN, 1)]  # Each may use up a cluster.


def _predict_outcome(scan: Scan, units: Units, given: Ints, columns: Floats) -> bool:
    """Whether any of some columns predicts the outcome, beyond the given features."""
    if not columns.any():
        return False
    model = WorkingModel(scan.risk, units, scan.columns(given))
    return min(model.score_tests(list(columns.T[:, :, None]))) < _DOUBT_LEVEL / columns.shape[1]


def _adjusted(
    scan: Scan, columns: Ints, others: Ints, curves: Floats, labels: pd.Index
) -> tuple[Floats, Floats]:
    """In the model of both sets: the vectors whose scores estimate `columns`, and the fit."""
    risk, controls = scan.risk, Projection(scan.risk, np.hstack([scan.columns(others), curves]))
    left, loadings = controls.split(scan.columns(columns))
    D = left.T @ apply_h(risk, left)
    factor = Cholesky(D)
    if len(factor.dependent) or (np.diag(D) <= 100 * COLLINEAR * scan.d_diagonal[columns]).any():
        shares = (
            np.abs(controls.whitener @ loadings).max(axis=1)[: len(others)] * scan.spread[others]
        )
        partners = labels[others[shares > 1e-5 * scan.spread[columns].max()]]
        raise ValueError(
            f"The effect of {some(labels[columns])} cannot be told apart from that of "
            f"{some(partners) or 'each other'}, which determine it. Leave those out of the model."
        )
    direction = left @ factor.solve(np.eye(len(columns)))
    residuals = null_residuals(risk)
    return direction, controls.basis @ (residuals @ controls.basis) + left @ (residuals @ direction)


class DebiasedResults(SaveableResults, CoefficientResults, kind="debiased fit"):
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
        doubtful: list[Any],
    ) -> None:
        self._doubtful = doubtful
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
            "doubtful": self._doubtful,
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
        doubt = (
            f"Many features that go with {some(self._doubtful)} seem to matter a little each. The "
            "fit adjusts for their sum, but some bias may remain."
        )
        return [
            "Each effect is adjusted for all other terms."
            if sizes == [self._n_others]
            else f"Each effect is adjusted for the others here, and for {used} of the "
            f"{count(self._n_others, 'further feature')}. That is enough if few of those matter.",
            *([doubt] if self._doubtful else []),
            *([_CROWDED] if self._crowded else []),
            "The p-values and intervals hold only for features chosen before seeing the outcome. "
            "For features that the data choose, use multi_split.",
        ]

"""The search for a signature: which features, and how much shrinkage.

Every model is a Lin-Ying ridge with time measured by the cumulative hazard of the kept covariates.
On that scale a coefficient is close to a log hazard ratio, and long survivors do not dominate.
There are three kinds of model:

- the ridge of all features;
- its best imitation by the features with the largest FAST statistic, adjusted for that ridge; and
- the features that iterated screening selects.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..analysis import Analysis
from ..inputs import options
from ..numerics.arrays import Bools, Floats, divide
from ..penalized.ridge import ProfiledLoss, Ridge
from ..penalized.tuning import CV, fold_labels, map_folds
from ..prediction.index_hazard import CalibratedHazard
from ..screening.marginal import best
from ..significance.working_model import WorkingModel
from ..storage.source import FeatureSource
from ..survival.calibration import dispersion, fit_index
from ..survival.scan import Scan
from ..survival.units import Units
from .iteration import ISISRule, default_k

# Penalties are in units of the ridge's trace per row.
_USUAL_PENALTY, _LOG_SPREAD = 2.0, 1.0  # a log-normal prior, for when the rows say little
_SELECTED_PENALTY, _IMITATION_PENALTY = 0.3, 1.5
# Multiples of the likeliest penalty. The first predicts nearly as well in the same cohort, and
# better in another, so it is the default.
_LEVELS, _LIKELIEST = np.array([2.5, 1.0, 0.1]), 1
_SIZES = (3, 10, 30, 100, 300, 1000)
_MARGIN = 2.0  # standard errors by which a model must beat the default one
_LEAST_SCORE = 3.0  # On pure noise the best of all models rarely scores this high.
_ITERATED = 0  # the size that stands for iterated screening


class _Model(NamedTuple):
    """The solution of one ridge for some residuals, at one penalty."""

    ridge: Ridge
    penalty: Floats
    residuals: Floats
    linear: Floats

    @classmethod
    def at(cls, units: float, ridge: Ridge, residuals: Floats) -> _Model:
        penalty = units * np.array([_unit(ridge)])
        return cls(ridge, penalty, residuals, ridge.linear(penalty, residuals))

    def coefs(self) -> Floats:
        return self.ridge.coefs(self.penalty, self.residuals, self.linear)[0]


def _unit(ridge: Ridge) -> float:
    return ridge.trace / np.count_nonzero(ridge.scan.risk.active) or 1.0


class _Family:
    """All models of some rows.

    Given the `whole` sample's family, it takes that one's penalties and feature weights.
    """

    def __init__(
        self, analysis: Analysis, rule: SignatureRule, rows: Bools, whole: _Family | None = None
    ) -> None:
        self.analysis, self.rule, self.rows = analysis, rule, rows
        risk = analysis.study.sample.risk.restrict(rows)
        # Folds cannot part the copies of a row, so in tuning each row is one observation.
        tilted = WorkingModel(risk, Units("robust", risk.weights), analysis.covariates).tilted
        self.loss = ProfiledLoss(Scan(analysis.source, tilted), analysis.kept, by_hazard=True)
        self.plain_scale = self.loss.scale(rule.standardize)
        self.boost: Floats = self._boost() if whole is None else whole.boost
        self.ridge = Ridge.of(self.loss, self.plain_scale * self.boost)
        self.penalties: Floats = self._likeliest() * _LEVELS if whole is None else whole.penalties

    def _boost(self) -> Floats:
        """Favour features that go along with many others: less of their variance is noise.

        That helps only while the events are too few to speak for each feature. Correlations differ
        between platforms, and a stronger preference would lose in another cohort.
        """
        scale = self.plain_scale
        if np.count_nonzero(scale) <= np.count_nonzero(self.loss.scan.risk.event_weights):
            return np.ones(len(scale))
        correlations = Ridge.of(self.loss, self.loss.scale(standardize=True)).connectivity()
        return (correlations / correlations[scale > 0].mean()) ** 0.25

    def _likeliest(self) -> float:
        deviations = np.linspace(-4, 5, 46)
        penalties = _USUAL_PENALTY * _unit(self.ridge) * np.exp(deviations)
        evidence = self.ridge.log_evidence(penalties, dispersion(self.analysis.study.sample.risk))
        return float(penalties[np.argmax(evidence - (deviations / _LOG_SPREAD) ** 2 / 2)])

    @cached_property
    def _dense(self) -> list[_Model]:
        linear = self.ridge.linear(self.penalties, self.loss.residuals)
        return [
            _Model(self.ridge, self.penalties[[level]], self.loss.residuals, linear[:, [level]])
            for level in range(len(_LEVELS))
        ]

    @cached_property
    def _adjusted_scores(self) -> Floats:
        """A ridge coefficient is the feature's FAST statistic, adjusted for the fit, over alpha."""
        return divide(self._dense[_LIKELIEST].coefs(), self.ridge.scale)

    def _among(self, members: np.ndarray, scale: Floats) -> Ridge:
        own = np.zeros(len(scale))
        own[members] = scale[members]
        return Ridge.of(self.loss, own)

    def model(self, size: int, level: int) -> _Model:
        """The ridge at one level of shrinkage or its imitation, or iterated screening's model."""
        if size == _ITERATED:
            part = self.analysis.of_rows(self.rows)
            k = min(self.rule.k or np.inf, default_k(part))
            run = ISISRule(k=int(k), standardize=self.rule.standardize).apply(part)
            ridge = self._among(run.steps[-1].model, self.plain_scale)
            return _Model.at(_SELECTED_PENALTY, ridge, self.loss.residuals)
        if size >= len(self.ridge.members):
            return self._dense[level]
        # Fitting the outcome again would overrate the features that it helped to pick.
        scale = self.ridge.scale
        ridge = self._among(best(self._adjusted_scores, scale > 0, size), scale)
        return _Model.at(
            _IMITATION_PENALTY, ridge, self.loss.apply(self._dense[level].linear)[:, 0]
        )

    def added(self, linear: Floats) -> Floats:
        """What linear predictors add to the kept covariates, which make room for them."""
        return self.loss.with_kept(linear) - self.loss.with_kept(np.zeros((len(linear), 1)))


@dataclass(frozen=True)
class Signature:
    """The chosen model, that of the kept covariates alone, and how the choice was made."""

    hazard: CalibratedHazard
    clinical: CalibratedHazard | None
    scan: Scan
    tuning: pd.DataFrame
    folds: np.ndarray


@dataclass(frozen=True)
class SignatureRule:
    """How to search. The options are `fast_signature`'s."""

    k: int | None
    tuner: CV
    standardize: bool

    def __post_init__(self) -> None:
        options.flag(self.standardize, "standardize")
        if self.k is not None:
            options.whole_number(self.k, "k")

    def apply(self, analysis: Analysis) -> Signature:
        """Cross-validate every model, and calibrate the chosen one."""
        risk, folds = analysis.study.sample.risk, fold_labels(self.tuner, analysis.study.sample)
        whole = _Family(analysis, self, risk.active)
        largest = max(min(self.k or len(whole.boost), len(whole.ridge.members)), 1)
        sizes = [*(size for size in _SIZES if size < largest), largest]
        has_all = largest >= len(whole.ridge.members)
        grid = [(size, _LIKELIEST) for size in (_ITERATED, *sizes[:-1])]
        default = len(grid)
        grid += [(largest, level) for level in (range(len(_LEVELS)) if has_all else [_LIKELIEST])]

        def predict(source: FeatureSource, held_out: Bools) -> Floats:
            own = replace(analysis, workers=source.workers)
            family = _Family(own, self, risk.active & ~held_out, whole)
            linear = [family.model(*own).linear for own in grid]
            return risk.centre(family.added(np.hstack(linear)))[held_out]

        parts = [labels == fold for labels in folds for fold in np.unique(labels[risk.active])]
        unseen = np.zeros((len(risk.active), len(grid)))
        for rows, linear in zip(parts, map_folds(predict, analysis.source, parts), strict=True):
            unseen[rows] += linear / len(folds)

        scores, errors, chosen = _choose(whole.loss, unseen, default, dispersion(risk))
        hazard, clinical = _calibrate(whole, whole.model(*grid[chosen]), unseen[:, chosen])
        alphas = whole.penalties / risk.total_weight
        tuning = pd.DataFrame(
            {
                "n_features": [np.nan if size == _ITERATED else size for size, _ in grid],
                "alpha": [np.nan if size == _ITERATED else alphas[level] for size, level in grid],
                "score": scores,
                "std err": errors,
                "chosen": np.arange(len(grid)) == chosen,
            }
        )
        return Signature(hazard, clinical, whole.loss.scan, tuning, folds)


def _choose(
    loss: ProfiledLoss, unseen: Floats, default: int, dispersion: float
) -> tuple[Floats, Floats, int]:
    """Each model's held-out z, the standard error of its lead over the default, and the choice.

    Cross-validation is noisy, and picking its best score costs more than it gains unless the lead
    is clear.
    """
    information = loss.scan.risk.centre(unseen).T @ loss.apply(unseen)
    lengths = np.sqrt(np.maximum(np.diag(information), 0.0))
    scores = divide(loss.residuals @ unseen, lengths * np.sqrt(dispersion))
    correlations = divide(information, np.outer(lengths, lengths))
    errors = np.sqrt(2 * np.maximum(1 - correlations, 0.0))
    np.fill_diagonal(errors, 0.0)
    clear = scores - scores[default] > _MARGIN * errors[default] + 1e-9
    clear &= scores > _LEAST_SCORE
    if not clear.any():
        return scores, errors[default], default
    leader = int(np.argmax(np.where(clear, scores, -np.inf)))
    # The models come from the smallest to the largest.
    level_with_leader = clear & (scores >= scores[leader] - errors[leader])
    return scores, errors[default], int(np.argmax(level_with_leader))


def _calibrate(
    whole: _Family, model: _Model, unseen: Floats
) -> tuple[CalibratedHazard, CalibratedHazard | None]:
    """Weigh a model against the kept covariates by its held-out predictions."""
    analysis, loss = whole.analysis, whole.loss
    study, kept, covariates = analysis.study, analysis.kept, analysis.covariates
    risk, means = study.sample.risk, loss.scan.mean

    def beside_covariates(coefs: Floats, linear: Floats, unseen: Floats) -> CalibratedHazard:
        own, slope = fit_index(risk, covariates, unseen)
        coefs = slope * coefs
        coefs[kept] += own
        with np.errstate(invalid="ignore"):  # A row of weight zero may be infinite.
            linear = slope * linear + (covariates - means[kept]) @ own + coefs @ means
        unseen = slope * unseen + risk.centre(covariates) @ own
        used = np.union1d(np.flatnonzero(coefs), kept)
        narrow = study.narrowed(used, linear[:, None], means[used])
        return CalibratedHazard(narrow, coefs[used], unseen)

    coefs, nothing = model.coefs(), np.zeros(len(unseen))
    coefs[kept] = (loss.kept_coefs(model.linear) - loss.kept_coefs(nothing[:, None]))[:, 0]
    full = beside_covariates(coefs, whole.added(model.linear)[:, 0], unseen)
    return full, beside_covariates(0 * coefs, nothing, nothing) if len(kept) else None

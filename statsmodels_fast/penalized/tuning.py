"""Choosing alpha, by PBIC or by cross-validation."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from ..formula.data import FormulaData
from ..inputs import options
from ..inputs.study import Sample, read_labels
from ..inputs.subjects import report_continued_rows
from ..messages import count, quote, warn
from ..numerics.arrays import Floats, Ints
from ..numerics.linalg import Cholesky, quadratic_form
from ..storage.parallel import Workers
from ..storage.source import FeatureSource
from ..survival.equations import equations
from ..survival.risksets import RiskSets
from .path import Path

Part = TypeVar("Part")
Result = TypeVar("Result")
_WORTH_THREADS = 200_000  # elements; a smaller fit is mostly Python, and threads only queue
INSTALMENT, _PAST_THE_BEST = 5, 3  # alphas
COUNTED_BY_PBIC = (
    "The weights look like sampling weights, but PBIC takes them as counts of people, and so may "
    'select too many features. Tune by "cv" instead.'
)


@dataclass(frozen=True, eq=False)
class CV:
    """Choose alpha by cross-validation of the loss.

    Each training part is standardised afresh and fitted on the full data's grid. Its score is
    the loss ``b'Db - 2b'd`` of the held-out rows alone, and the scores are averaged.

    Parameters
    ----------
    folds : int, array_like or str
        The number of folds, a fold label for each row, or the name of such a column in a formula's
        data. Random folds get about equally many events, and keep the rows of one group together
        if ``groups`` was given.
    repeats : int
        How many times to draw the folds.
    rng : int or numpy.random.Generator, optional
    rule : {"min", "1se"}
        Take the alpha with the best score, or the largest within one standard error of it.
    """

    folds: Any = 5
    repeats: int = 1
    rng: Any = None
    _: KW_ONLY
    rule: str = "min"

    def __post_init__(self) -> None:
        options.whole_number(self.repeats, "repeats")
        options.choice(self.rule, "rule", ("min", "1se"))
        if np.isscalar(self.folds) and not isinstance(self.folds, str):
            options.whole_number(self.folds, "folds", 2)
        elif self.repeats != 1:
            raise ValueError("Given folds cannot be repeated. Leave repeats out, or give a count.")

    def __str__(self) -> str:
        name = f"{self.folds}-fold CV" if isinstance(self.folds, Integral) else "CV on given folds"
        name += f", {self.repeats} repeats" if self.repeats > 1 else ""
        return name + (", 1-SE rule" if self.rule == "1se" else "")


@dataclass(frozen=True, eq=False)
class PBIC:
    """Choose alpha by the pseudo-BIC, ``kappa * loss + factor * (number of nonzeros)``.

    ``kappa = d'inv(B)d / d'inv(D)d``, over the features that ever enter the path, puts the loss
    on the scale of a Wald statistic.

    Parameters
    ----------
    factor : float or callable, optional
        The price of a feature, or a function of the total weight W that gives it.
        The default is ``log(W)``.
    refit : bool
        Score each set of features by its unpenalised fit, so that shrinkage does not count
        against it. Of the alphas that give the best set, the smallest is taken.
    """

    factor: float | Callable[[float], float] | None = None
    _: KW_ONLY
    refit: bool = False

    def __post_init__(self) -> None:
        options.flag(self.refit, "refit")
        if self.factor is not None and not callable(self.factor):
            options.number(self.factor, "factor", 0, closed="left")

    def __str__(self) -> str:
        return "PBIC of the refit" if self.refit else "PBIC"

    def _price(self, total_weight: float) -> float:
        check_weights(total_weight, "PBIC")
        factor = np.log if self.factor is None else self.factor
        price = factor(total_weight) if callable(factor) else factor
        return options.number(price, "PBIC's factor", 0, closed="left")


Tuner: TypeAlias = CV | PBIC


@dataclass(frozen=True)
class Tuned:
    """A path, the score of each alpha, and the place of the chosen one."""

    path: Path
    scores: Floats
    std_errors: Floats | None
    best: int


@dataclass(frozen=True)
class Folds:
    """Each row's fold for each repeat, and the training and held-out risk sets of each fold."""

    labels: Ints
    parts: list[tuple[RiskSets, RiskSets]]


class FoldLosses(NamedTuple):
    """One fold's held-out loss at each alpha that it reached, and why it reached no more."""

    losses: Floats
    stop_reason: str | None


def as_tuner(value: Any, name: str) -> Tuner:
    """Read a tuning rule or its name."""
    if isinstance(value, CV | PBIC):
        return value
    if isinstance(value, str) and value in ("cv", "bic"):
        return CV() if value == "cv" else PBIC()
    also = "a number, " if name == "alpha" else ""
    raise ValueError(f'{name} must be {also}"cv", "bic", CV(...) or PBIC(...); got {quote(value)}.')


def seeded(rule: Any, rng: Any) -> Any:
    """A rule whose folds come from `rng`, if it draws folds and has no generator of its own."""
    rule = CV() if isinstance(rule, str) and rule == "cv" else rule
    return replace(rule, rng=rng) if isinstance(rule, CV) and rule.rng is None else rule


def named_folds(folds: Any, formula: Any, data: Any) -> Any:
    """Folds as they were given, or the column of a formula's data that they name."""
    if not isinstance(folds, str):
        return folds
    if not isinstance(formula, str) or data is None:
        raise ValueError(
            f"folds is {folds!r}, and there is no formula's data to find that column in. Give a "
            'count, a label for each row, or "loo" where that is taken.'
        )
    return FormulaData(data)[folds]


def with_named_folds(rule: Any, formula: Any, data: Any) -> Any:
    """Any tuning rule, with `named_folds` if it has folds."""
    if not isinstance(rule, CV):
        return rule
    return replace(rule, folds=named_folds(rule.folds, formula, data))


def check_weights(total_weight: float, rule: str) -> None:
    """Refuse weights that were scaled to sum to one, for a rule that counts evidence."""
    if total_weight < 2:
        raise ValueError(
            f"{rule} needs weights that sum to 2 or more, and these sum to {total_weight:g}. "
            "Rescale them to a mean of 1."
        )


def check_splittable(sample: Sample) -> None:
    """Check that two parts can each have an event, and look for subjects that may be cut apart."""
    risk, groups = sample.risk, sample.group_codes
    events = np.flatnonzero(risk.event_weights)
    if len(events if groups is None else np.unique(groups[events])) < 2:
        raise ValueError("Resampling needs events in at least two rows, or two groups of rows.")
    if sample.groups_inferred:
        warn(
            "Rows with the same ID are taken for one subject, and kept together. "
            "Pass groups= to confirm that, or to say otherwise."
        )
    elif groups is None:
        report_continued_rows(sample.surv, "they are split across parts")


def by_pbic(path: Path, risk: RiskSets, rule: PBIC) -> Tuned:
    """Score a path by PBIC."""
    d, D, B = sums = equations(risk, path.values)
    fall = quadratic_form(D, d).value
    kappa = quadratic_form(B, d).value / fall if fall > 0 else 0.0
    supports = path.coefs != 0
    if rule.refit:
        changes = np.r_[True, (supports[1:] != supports[:-1]).any(axis=1)]
        falls = [Cholesky(D[np.ix_(s, s)]).solve(d[s]) @ d[s] for s in supports[changes]]
        losses = -np.array(falls)[np.cumsum(changes) - 1]
    else:
        losses = sums.loss(path.coefs)
    scores = kappa * losses + rule._price(risk.total_weight) * supports.sum(axis=1)
    best = int(np.argmin(scores))
    if rule.refit:
        best = int(np.flatnonzero((supports == supports[best]).all(axis=1))[-1])
    return Tuned(path, scores, None, best)


def fold_labels(rule: CV, sample: Sample) -> Ints:
    """Each row's fold, for each repeat: shape (repeats, n)."""
    risk, groups = sample.risk, sample.group_codes
    if np.isscalar(rule.folds):
        check_splittable(sample)
        rng = np.random.default_rng(rule.rng)
        folds = np.array([split(risk, groups, rule.folds, rng) for _ in range(rule.repeats)])
    else:
        folds = pd.factorize(read_labels(sample.rows, rule.folds, "folds"), sort=True)[0][None]
        if folds.min() < 0 or folds.max() == 0:
            raise ValueError("folds needs a label for every row, and at least two different ones.")
        if (
            groups is not None
            and len(np.unique(groups * (folds.max() + 1) + folds)) > groups.max() + 1
        ):
            raise ValueError("The given folds split a group. Put each group's rows in one fold.")
    for labels in folds:
        if np.count_nonzero(np.bincount(labels, risk.event_weights)) < 2:
            raise ValueError(
                "All events are in one fold, so a training part would have none. "
                "Cross-validation needs events in two folds or more; otherwise use PBIC."
            )
    return folds


def draw_folds(rule: Tuner | None, sample: Sample) -> Folds | None:
    """Make the folds, if the rule has any, and check that each can be scored."""
    if not isinstance(rule, CV):
        return None
    risk, folds = sample.risk, fold_labels(rule, sample)
    held_out = [labels == fold for labels in folds for fold in np.unique(labels[risk.active])]
    parts = [(risk.restrict(~rows), risk.restrict(rows)) for rows in held_out]
    if any(testing.person_time <= 0 for _, testing in parts):
        raise ValueError(
            "In one fold no two held-out rows are at risk together, so it has no loss. Use "
            "fewer folds; with small strata, pass them as groups= to keep each in one fold."
        )
    return Folds(folds, parts)


def split(risk: RiskSets, groups: Ints | None, n_folds: Any, rng: np.random.Generator) -> Ints:
    """Deal rows, or groups of rows, into folds: first those with an event, then the others."""
    units = np.arange(len(risk.status)) if groups is None else groups
    has_event = np.bincount(units, risk.event_weights) > 0
    present = np.flatnonzero(np.bincount(units, risk.weights) > 0)
    if len(present) < n_folds:
        what = count(len(present), "row" if groups is None else "group")
        raise ValueError(f"{n_folds} folds cannot be made from {what}. Use fewer folds.")
    shuffled = rng.permutation(present)
    fold_of_unit = np.zeros(len(has_event), np.intp)
    dealt = shuffled[np.argsort(~has_event[shuffled], kind="stable")]
    fold_of_unit[dealt] = np.arange(len(dealt)) % n_folds
    return fold_of_unit[units]


def share_out(source: FeatureSource, n_tasks: int) -> tuple[Workers, FeatureSource]:
    """The workers for some folds, and the source as each fold should read it."""
    workers, size = source.workers, source.nobs * source.width
    # Share out the folds if there are enough for every thread, and else the columns of each.
    if n_tasks >= workers.n_jobs and source.in_memory and size > _WORTH_THREADS:
        return workers, source.using(workers.nested())
    return workers.serial(), source


def map_folds(
    task: Callable[[FeatureSource, Part], Result], source: FeatureSource, parts: Sequence[Part]
) -> list[Result]:
    """Run a task for each fold, with the source as that fold should read it."""
    workers, source = share_out(source, len(parts))
    return workers.map(partial(task, source), parts, "Cross-validating")


def _standard_errors(losses: Floats, folds: Folds) -> Floats:
    """Of the mean over folds. Repeats see the same rows, so they do not count."""
    return losses.std(axis=0, ddof=1) / np.sqrt(len(folds.parts) / len(folds.labels))


def alphas_to_add(losses: Floats, folds: Folds) -> int:
    """How many more alphas to try: none if the last is clearly worse than the best, and past it."""
    best = int(np.argmin(losses.mean(axis=0)))
    past, rise = losses.shape[1] - 1 - best, losses[:, -1] - losses[:, best]
    if past >= _PAST_THE_BEST and rise.mean() > 2 * _standard_errors(rise, folds):
        return 0
    return _PAST_THE_BEST - past if 0 < past < _PAST_THE_BEST else INSTALMENT


def by_cross_validation(path: Path, results: list[FoldLosses], folds: Folds, rule: CV) -> Tuned:
    """Score a path, given each fold's losses and why they end. It is cut where any fold's do."""
    shortest, reason = min(results, key=lambda result: len(result.losses))
    if len(shortest) < len(path.alphas):
        path = path.head(len(shortest), f"in a training fold, {reason}")
    if not len(shortest):
        raise ValueError(f"No alpha can be cross-validated: {path.stop_reason}. Use larger alphas.")
    losses = np.array([losses[: len(shortest)] for losses, _ in results])
    scores = losses.mean(axis=0)
    std_errors = _standard_errors(losses, folds)
    best = int(np.argmin(scores))
    if rule.rule == "1se":
        best = int(np.argmax(scores <= scores[best] + std_errors[best]))
    return Tuned(path, scores, std_errors, best)

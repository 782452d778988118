"""Testing every feature against every outcome."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..analysis import Analysis, read_analysis
from ..formula.resolving import caller_scope
from ..inputs import options
from ..inputs.ids import row_ids
from ..inputs.leaks import report_leaks
from ..inputs.outcomes import Outcomes, are_many
from ..inputs.subjects import joins
from ..inputs.variants import TWO_COPIES
from ..messages import count, some, warn
from ..numerics.arrays import Bools, Ints
from ..report.headings import RECURRENT
from ..screening.variant_filter import Filters, refuse_other_values
from ..significance.outcome_model import OutcomeModel
from ..significance.terms import SharedTerms
from ..storage.parallel import single_threaded_blas
from ..survival.risksets import RiskSets
from ..survival.scan import refuse_not_finite
from . import blocks
from .batch import FIELDS, OBSERVED, Batch
from .identity import digest
from .pairs import Folder, Pairs
from .results import ScanResults

_BATCH_ELEMENTS = 1 << 24  # rows times the outcomes whose null models are held at once
_STAND_IN = "the outcomes"
_ROWS_PROBED = 250


def fast_scan(
    endog: Any,
    exog: Any,
    *,
    adjust: Any = None,
    min_events: int = 20,
    min_count: float | None = None,
    max_missing: float | None = None,
    out: Any = None,
    impute: str | None = None,
    status: Any = None,
    entry: Any = None,
    weights: Any = None,
    strata: Any = None,
    groups: Any = None,
    cov_type: str | None = None,
    subset: Any = None,
    missing: str | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> ScanResults:
    """Test every feature against every outcome, as in a genome scan or a proteome atlas.

    Each pair gets a p-value like that of `fast_sis`, a hazard ratio, and a difference in hazard.

    Parameters
    ----------
    endog : Surv, mapping, DataFrame or str
        One outcome; a mapping from names to outcomes; or a frame of times with a column for each
        outcome, and then `status` is a frame like it. An outcome leaves out the rows that it does
        not have, or that are NaN in it. The left side of a formula is one outcome, or the name of a
        mapping or of a pair ``(times, statuses)``.
    exog : matrix, DataFrame or mapping
        The features, or the formula's data, as for `fast_sis`.
    adjust : list or DataFrame, optional
        Covariates, as for `fast_sis`. They may act through curves and products.
    min_events : int
        An outcome with fewer events is left out, and listed in the result's ``outcomes``.
    min_count, max_missing : float, optional
        As for `fast_sis`. They are applied to each outcome's own rows.
    out : str or path, optional
        A folder for the results, which are then not held in memory. If a scan is stopped, the same
        call goes on from where it was.
    status, entry : array_like or DataFrame, optional
        For a frame of times. One column of entry times can serve all outcomes.
    impute, weights, strata, groups, cov_type, subset, missing, n_jobs, progress
        As for `fast_sis`. They are the same for all outcomes.

    Returns
    -------
    ScanResults

    Examples
    --------
    >>> from statsmodels_fast import simulate
    >>> X = np.random.default_rng(0).standard_normal((1000, 50))
    >>> outcomes = {f"disease {j}": simulate.outcome(X[:, j], rng=j) for j in (3, 7)}
    >>> sorted(fast_scan(outcomes, X).hits(fwer=0.001)["feature"])
    [3, 7]
    """
    filters = Filters(min_count, max_missing)
    min_events = options.whole_number(min_events, "min_events")
    analysis, outcomes = _read(dict(locals()), caller_scope(None))
    counts = _count(analysis, outcomes, min_events)
    tested, nobs = np.flatnonzero(counts["left out"] == ""), analysis.source.nobs
    n_batches = min(-(-len(tested) * nobs // _BATCH_ELEMENTS), len(tested))
    batches: list[Ints] = [*np.array_split(tested, n_batches)] if len(tested) else []
    n_fields = len(FIELDS) if filters or analysis.variants is not None else OBSERVED
    if out is None:
        pairs = Pairs(n_fields, batches, len(counts), len(analysis.labels))
    else:
        inputs = digest(analysis, outcomes, (filters, [batch.tolist() for batch in batches]))
        pairs = Folder(out, inputs, n_fields, batches, outcomes.names, analysis.labels, nobs)
    with single_threaded_blas():
        scarce = _run(analysis, outcomes, filters, pairs)
    results = ScanResults(analysis, outcomes, counts, pairs, filters, _report_scarce(scarce))
    results._save_in_folder()
    return results


def _read(arguments: dict[str, Any], scope: Mapping[str, Any]) -> tuple[Analysis, Outcomes]:
    """The analysis of all rows, which with several outcomes has a stand-in for them."""
    endog, data, status = arguments["endog"], arguments["exog"], arguments["status"]
    given, right = endog, None
    if isinstance(endog, str):
        left, _, right = (side.strip() for side in endog.partition("~"))
        is_entry = isinstance(data, Mapping) and left in data
        is_column = isinstance(data, pd.DataFrame) and left in data
        given = data[left] if is_entry else None if is_column else scope.get(left)
    if given is None or not are_many(given, status):
        analysis = read_analysis(arguments, scope)
        names = pd.Index([analysis.study.facts.outcome], name="outcome")
        return analysis, Outcomes(names, [analysis.study.sample.surv], None)
    outcomes = Outcomes.read(given, status, arguments["entry"])
    if right is not None:
        outcomes = outcomes.with_ids(row_ids(data))
    stand_in = outcomes.stand_in()
    changes: dict[str, Any] = {"endog": stand_in, "status": None, "entry": None}
    if right is not None:
        changes["endog"] = f"Q({_STAND_IN!r}) ~ {right}"
        scope = ChainMap({_STAND_IN: stand_in}, scope)  # type: ignore[arg-type]
        if is_entry:
            changes["exog"] = {name: value for name, value in data.items() if name != left}
    analysis = read_analysis(arguments | changes, scope)
    return analysis, outcomes.in_rows(analysis.study.sample.rows, stand_in)


def _count(analysis: Analysis, outcomes: Outcomes, min_events: int) -> pd.DataFrame:
    """Each outcome's rows and events, and why it is left out. Doubts about it are reported."""
    copies, rows, is_recurrent = analysis.units.copies, [], False
    for place in range(len(outcomes.names)):
        surv, has = outcomes.of(place)
        used = np.flatnonzero(has & (copies > 0))
        events = float(copies[used] @ surv.status[used])
        reason = f"fewer than {count(min_events, 'event')}" if events < min_events else ""
        rows.append((len(used), int(surv.status[used].sum()), reason))
        is_recurrent |= (
            surv.entry is not None and len(used) > 0 and joins(surv[used]) == "at events"
        )
        if surv is not analysis.study.sample.surv:
            # Events are thinned apart, or a rare variant could match the few that remain.
            kinds = used[surv.status[used] == 1], used[surv.status[used] != 1]
            probed = np.concatenate([kind[:: len(kind) // _ROWS_PROBED + 1] for kind in kinds])
            report_leaks(surv, probed, analysis.source, {})
    if is_recurrent and analysis.units_guessed and analysis.units.clusters is None:
        warn(RECURRENT)
    table = pd.DataFrame(rows, outcomes.names, ["rows", "events", "left out"])
    if len(skipped := table.index[table["left out"] != ""]):
        warn(
            f"{count(len(skipped), 'outcome')} of {len(table):,} cannot be tested, having fewer "
            f"than min_events={min_events} events: {some(skipped)}."
        )
    return table


def _null_model(
    analysis: Analysis, terms: SharedTerms, outcomes: Outcomes, place: int
) -> tuple[OutcomeModel, Bools]:
    """One outcome's model, and its rows. The others stay in place, with weight zero."""
    (surv, has), whole = outcomes.of(place), analysis.study.sample.risk
    weights, status = whole.weights * has, has & (surv.status == 1)
    start = 0.0 if surv.entry is None else surv.entry
    person_time = np.where(has, weights * (surv.time - start), 0.0)
    # Cox's model sees only which events a row was there for. Their ranks make far fewer times.
    events = np.unique(surv.time[status])
    time, entry = np.searchsorted(events, surv.time, "right").astype(float), None
    if surv.entry is not None:
        entry = np.searchsorted(events, surv.entry, "right").astype(float)
        weights, entry = weights * (entry < time), np.minimum(entry, time - 1)
    risk = RiskSets(time, status, entry, weights, whole.strata if whole.has_strata else None)
    return OutcomeModel(terms, risk, analysis.units.restrict(risk.active), person_time), has


def _run(analysis: Analysis, outcomes: Outcomes, filters: Filters, pairs: Pairs) -> list[Any]:
    """Fill in the pairs, and return the outcomes that have too little data for their p-values."""
    source, width, scarce = analysis.source, len(analysis.labels), []
    terms = SharedTerms(analysis.study.sample.risk, analysis.units, analysis.covariates)
    ploidies, constant = analysis.ploidies(), np.zeros(source.width, bool)
    ploidies = np.full(source.width, TWO_COPIES, np.int8) if ploidies is None else ploidies

    def sink(batch: int, span: slice, tested: blocks.Tested) -> None:
        _refuse_faults(analysis, span.start, tested.faults)
        constant[span] = tested.faults == blocks.CONSTANT
        if (stop := min(span.stop, width)) > span.start:
            pairs.put(batch, slice(span.start, stop), tested.pairs[..., : stop - span.start])

    for number, places in enumerate(pairs.batches):
        fit = partial(_null_model, analysis, terms, outcomes)
        models, rows = zip(
            *analysis.workers.map(fit, places.tolist(), "Fitting null models"), strict=True
        )
        scarce += [
            name
            for name, model in zip(outcomes.names[places], models, strict=True)
            if model.scarcity
        ]
        people = None
        if pairs.shape[0] > OBSERVED:
            people = np.array(rows) * analysis.units.copies.astype(np.float32)
        task = blocks.BlockTester(terms, Batch(models), people, filters, source.males)
        wanted = np.r_[pairs.pending(number), np.zeros(source.width - width, bool)]
        source.visit(task, partial(sink, number), ploidies, depth=len(places), wanted=wanted)
        del models, task
    analysis.report_unusable(constant & analysis.free() & (not filters))
    return scarce


def _refuse_faults(analysis: Analysis, start: int, faults: Ints) -> None:
    """Stop at the first block with bad values, and not at the end of a long scan."""
    is_free = (
        analysis.free()[start : start + len(faults)] if faults.max() > blocks.CONSTANT else False
    )
    if len(bad := start + np.flatnonzero((faults == blocks.NOT_FINITE) & is_free)):
        refuse_not_finite(analysis.source, bad, analysis.study.sample.risk.active)
    refuse_other_values(analysis.labels[start:], (faults == blocks.NO_GENOTYPE) & is_free)


def _report_scarce(names: list[Any]) -> str | None:
    if not names:
        return None
    message = (
        f"The study is too small for reliable p-values of {count(len(names), 'outcome')}: "
        f"{some(names)}. Those have few events for the covariates, or events in few clusters, and "
        "their p-values err on the safe side, or are all 1. Adjust for fewer covariates, or raise "
        "min_events."
    )
    warn(message)
    return message

"""Building a study from an outcome and matrices."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..messages import quote
from ..storage.source import FeatureSource, Part
from . import options
from .codes import lone_codes, report_code
from .design import BlockTerm, Design
from .leaks import report_leaks
from .matrix import Matrix, as_matrix, find_labels
from .rows import Rows
from .study import Facts, Sample, Study, incomplete_features, per_row, usable_rows
from .subjects import joins
from .surv import as_surv
from .weights import look_sampled

_LOOKED_THROUGH = 1 << 17


def block_term(name: Any, matrix: Matrix, numbered: bool) -> BlockTerm:
    """A matrix as a term. Without labels its columns get their numbers, or ``name[0]`` and on."""
    if matrix.labels is not None:
        return BlockTerm(name, matrix.labels, True, matrix.variants)
    numbers = pd.RangeIndex(matrix.shape[1])
    return BlockTerm(
        name, numbers if numbered else pd.Index([f"{name}[{j}]" for j in numbers]), False
    )


def finish_study(
    facts: Facts,
    design: Design,
    sample: Sample,
    features: FeatureSource,
    dropped: int,
    variables: Mapping[Any, Any] | None = None,
) -> Study:
    """Look the final rows over for what is easily missed. `variables` are those that terms read."""
    report_leaks(sample.surv, np.flatnonzero(~sample.weightless), features, variables or {})
    if features.in_memory and 0 < features.width * features.nobs <= _LOOKED_THROUGH:
        codes = lone_codes(features.to_array())
        for position in np.flatnonzero(codes)[:1]:
            report_code(f"The feature {quote(features.labels[position])}", codes[position])
    sample = sample.with_subjects(features)
    facts = replace(facts, recurrent=sample.groups is None and joins(sample.surv) == "at events")
    if sample.weights is not None:
        sampled = look_sampled(sample.weights, sample.surv.status == 1, features)
        facts = replace(facts, sampled_weights=sampled)
    return Study.build(facts, design, sample, features, dropped)


def with_block(study: Study, name: str, matrix: Matrix) -> Study:
    """A study with further columns after its own. Their gaps are like any missing value."""
    term, design, rows = block_term(name, matrix, False), study.design, study.sample.rows
    added = design.edges[-1] + np.arange(len(term.labels))
    design = replace(
        design,
        terms=(*design.terms, term),
        picks=None if design.picks is None else np.r_[design.picks, added],
        fills=None if design.fills is None else np.r_[design.fills, np.nan * added],
    )
    part, features = Part(matrix.store, rows.locate(matrix, name)), study.features
    features = replace(features, parts=(*features.parts, part), labels=design.labels)
    wider = Study(replace(study.facts, labelled=True), design, study.sample, features)
    if features.impute:
        return wider
    gaps = incomplete_features(FeatureSource((part,), term.labels, len(rows)))
    usable = usable_rows(study.sample, {name: gaps}, study.facts.drops_missing)
    return wider.keep(usable, int((~usable).sum()))


def read_choices(missing: str, impute: str | None) -> tuple[bool, bool]:
    """Whether to drop incomplete rows, and whether to impute features."""
    options.choice(missing, "missing", ("none", "drop", "raise"))
    return missing == "drop", options.choice(impute, "impute", (None, "mean")) == "mean"


def refuse_subset(subset: Any) -> None:
    """Arrays have no table to take a subset of."""
    if subset is not None:
        raise ValueError("subset= goes with a formula. Select the rows, or give them weight 0.")


def study_from_arrays(
    endog: Any,
    matrices: Mapping[str, Any],
    *,
    status: Any = None,
    entry: Any = None,
    weights: Any = None,
    strata: Any = None,
    groups: Any = None,
    missing: str = "none",
    impute: str | None = None,
    varying: Any = None,
) -> Study:
    """Validate an outcome and its matrices, of which the first is ``exog``."""
    drop, imputing = read_choices(missing, impute)
    surv = as_surv(endog, status, entry)
    blocks = {name: as_matrix(value, name) for name, value in matrices.items()}
    sides = {"weights": weights, "strata": strata, "groups": groups}
    rows = Rows.of(
        {"the outcome": surv}
        | blocks
        | {name: per_row(value, name) for name, value in sides.items() if value is not None}
    )
    sample = Sample.read(rows, surv, weights, strata, groups)
    design = Design(tuple(block_term(n, matrix, n == "exog") for n, matrix in blocks.items()))
    if varying is not None:
        design = replace(
            design, varying=tuple(sorted(find_labels(design.labels, varying, "varying").tolist()))
        )
    parts = tuple(Part(matrix.store, rows.locate(matrix, name)) for name, matrix in blocks.items())
    features = FeatureSource(parts, design.labels, len(rows), imputing)

    masks = sample.missing()
    if drop and not imputing:
        masks["the features"] = incomplete_features(features)
    elif drop and "interact" in blocks:  # A treatment is never imputed.
        masks["interact"] = np.isnan(features.columns(np.array([features.width - 1])))[:, 0]
    keep = usable_rows(sample, masks, drop)
    if not keep.all():
        sample, features = sample.keep(keep), features.take(np.flatnonzero(keep))

    name = getattr(endog, "name", None)
    facts = Facts(
        outcome=name if isinstance(name, str) else "Surv",
        formula=None,
        labelled=rows.has_ids or blocks["exog"].labels is not None,
        drops_missing=drop,
    )
    return finish_study(facts, design, sample, features, int((~keep).sum()))

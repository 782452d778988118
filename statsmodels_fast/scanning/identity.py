"""A digest of a scan's inputs, by which a folder knows whether it holds that scan."""

from __future__ import annotations

import hashlib
from typing import Any

import numpy as np
import pandas as pd

from ..analysis import Analysis
from ..inputs.outcomes import Outcomes
from ..numerics.arrays import Floats, panels
from ..storage.blocks import Block

_METHOD = 1  # Raise this when the numbers or the files change, so that old and new are not mixed.
_COLUMNS_SAMPLED = 64


def digest(analysis: Analysis, outcomes: Outcomes, options: Any) -> str:
    """It covers all values, except that of features on disk it reads only a sample."""
    hashed, source, risk = hashlib.sha256(), analysis.source, analysis.study.sample.risk

    def add(*arrays: Any) -> None:
        for array in arrays:
            values = np.asarray([] if array is None else array, np.float64)
            hashed.update(repr(values.shape).encode())
            hashed.update(np.where(np.isnan(values), np.nan, values).tobytes())

    hashed.update(repr((_METHOD, options, analysis.units.cov_type, source.impute)).encode())
    for names in (outcomes.names, analysis.labels, analysis.variants):
        if names is not None:
            text = pd.DataFrame(names).astype(str)
            hashed.update(pd.util.hash_pandas_object(text, index=False).to_numpy().tobytes())
    add(analysis.covariates, analysis.kept, risk.weights, risk.strata, analysis.units.clusters)
    add(source.males)
    for place in range(len(outcomes.names)):
        surv, has = outcomes.of(place)
        add(
            has, *(own if own is None else own[has] for own in (surv.time, surv.status, surv.entry))
        )
    if source.in_memory:
        add(source.collect(_checksums, 1))
    else:
        sampled = np.unique(np.linspace(0, source.width - 1, _COLUMNS_SAMPLED).astype(np.intp))
        add(source.columns(sampled))
    return hashed.hexdigest()


def _checksums(block: Block) -> Floats:
    """A number for each column. Whole numbers add up alike however the blocks are cut."""
    factors = np.random.RandomState(0).randint(2**62, size=block.height, dtype=np.uint64) * 2 + 1
    sums = []
    for panel in panels(block.height, block.values.shape[1]):
        values = block.to_array(panel)
        bits = np.where(np.isnan(values), np.nan, values).view(np.uint64)
        sums.append(np.einsum("i,ij->j", factors, bits ^ (bits >> np.uint64(32))))
    return (np.concatenate(sums) >> np.uint64(11)).astype(np.float64)

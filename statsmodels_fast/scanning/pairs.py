"""Where a scan keeps its results: in memory, or in a folder of Parquet files.

Either way they are read in *pieces*, each of some outcomes and a stretch of the features.
"""

from __future__ import annotations

import json
import threading
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..extras import require
from ..inputs.study import MOST_DENSE_ELEMENTS
from ..numerics.arrays import Bools, Floats, Ints
from ..saving import Saved
from ..saving.files import write_whole
from .batch import FIELDS

_MANIFEST = "_scan.json"  # Readers of Parquet pass over names that begin with an underscore.
_PIECE_PAIRS, _ROW_GROUP_PAIRS = 1 << 22, 1 << 15
# A file holds a sixteenth of the features, within these bounds on the values that it takes to read.
_FILES_PER_BATCH, _LEAST_READ, _MOST_READ = 16, 1 << 22, 1 << 34


class Piece(NamedTuple):
    """Some results: `values` is fields by outcomes by features."""

    outcomes: Ints
    features: slice
    values: Floats


def check_size(n_features: int, n_outcomes: int, n_fields: int, remedy: str) -> None:
    """Refuse to hold too many results at once."""
    if n_features * n_outcomes * n_fields > MOST_DENSE_ELEMENTS:
        raise ValueError(
            f"The results of {n_features:,} features and {n_outcomes:,} outcomes are more than the "
            f"limit of {MOST_DENSE_ELEMENTS:,} values in memory. {remedy}"
        )


class Pairs(Saved, kind="pairs"):
    """Results in memory. A pair that was not tested is NaN.

    Parameters
    ----------
    n_fields : int
    batches : list of ndarray of int
        The outcomes that are tested together.
    n_outcomes, n_features : int
    """

    def __init__(
        self, n_fields: int, batches: list[Ints], n_outcomes: int, n_features: int
    ) -> None:
        check_size(n_features, n_outcomes, n_fields, "Pass out= with a folder to write them to.")
        self.batches, self.shape = batches, (n_fields, n_outcomes, n_features)
        self._values = np.full(self.shape, np.nan, np.float32)

    def pending(self, batch: int) -> Bools:
        """The features that a batch of outcomes has yet to be tested with."""
        return np.ones(self.shape[2], bool)

    def put(self, batch: int, features: slice, values: Floats) -> None:
        """Keep the results of a block. Several threads may do so at once."""
        self._values[:, self.batches[batch], features] = values

    def pieces(
        self, fields: Sequence[int], outcomes: Ints | None = None, features: Ints | None = None
    ) -> Iterator[Piece]:
        """Pieces that cover some outcomes and features, or all."""
        outcomes = np.arange(self.shape[1]) if outcomes is None else outcomes
        step = max(_PIECE_PAIRS // max(len(outcomes), 1), 1)
        for span in _spans(self.shape[2], step, features):
            yield Piece(outcomes, span, self._values[..., span][np.ix_(np.array(fields), outcomes)])

    def table(
        self, fields: Sequence[int], outcomes: Ints | None = None, features: Ints | None = None
    ) -> Floats:
        """Fields by outcomes by features, of some outcomes and features, or all."""
        _, n_outcomes, n_features = self.shape
        places = np.full(n_outcomes, -1)
        outcomes = np.arange(n_outcomes) if outcomes is None else outcomes
        places[outcomes] = np.arange(len(outcomes))
        width = n_features if features is None else len(features)
        check_size(width, len(outcomes), len(fields), "Use hits, or gwas_table for one outcome.")
        out = np.full((len(fields), len(outcomes), width), np.nan)
        for own, span, values in self.pieces(fields, outcomes, features):
            if features is None:
                out[:, places[own], span] = values
            else:
                at = np.flatnonzero((span.start <= features) & (features < span.stop))
                out[:, places[own, None], at] = values[..., features[at] - span.start]
        return out


def _spans(width: int, step: int, features: Ints | None) -> list[slice]:
    """The stretches of so many features that hold any of some features."""
    starts = range(0, width, step) if features is None else np.unique(features // step) * step
    return [slice(start, min(start + step, width)) for start in map(int, starts)]


class Folder(Pairs, kind="folder of pairs"):
    """Results on disk, in a file for each batch of outcomes and stretch of features.

    A file is there only once it is whole, so a scan that was stopped need not repeat it.
    """

    def __init__(
        self,
        path: Any,
        digest: str,
        n_fields: int,
        batches: list[Ints],
        outcomes: pd.Index,
        features: pd.Index,
        nobs: int,
    ) -> None:
        require("pyarrow.parquet", "parquet")
        self.path, self._digest = str(Path(path).expanduser().absolute()), digest
        self.batches, self.shape = batches, (n_fields, len(outcomes), len(features))
        step = np.clip(
            -(-len(features) // _FILES_PER_BATCH), _LEAST_READ // nobs, _MOST_READ // nobs
        )
        self._step = max(min(int(step), 2 * _PIECE_PAIRS // max(map(len, batches), default=1)), 1)
        self._claim()
        self._writing = _Writing(outcomes, features)

    def _saved_state(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_writing"}

    def _is_ours(self) -> bool:
        with suppress(OSError, ValueError):
            return json.loads(Path(self.path, _MANIFEST).read_bytes()) == {"inputs": self._digest}
        return False

    def _claim(self) -> None:
        folder = Path(self.path)
        if self._is_ours():
            for draft in folder.glob(".*.tmp"):  # of a file that was being written
                draft.unlink(missing_ok=True)
            return
        # A call that failed before its first result has left nothing to protect.
        others = [own for own in folder.glob("*") if own.name[0] != "." and own.name != _MANIFEST]
        if folder.is_file() or others:
            raise ValueError(
                f"{folder} holds other files, or a scan of other data or options. Give a new "
                "folder as out=, or empty this one."
            )
        folder.mkdir(parents=True, exist_ok=True)
        write_whole(json.dumps({"inputs": self._digest}).encode(), folder / _MANIFEST)

    def _file(self, batch: int, span: slice) -> Path:
        return Path(self.path, f"part-{batch:04}-{span.start // self._step:06}.parquet")

    def _open(self, batch: int, span: slice) -> Any:
        """A file, or None if it is missing or damaged."""
        with suppress(OSError, ValueError):
            file = require("pyarrow.parquet", "parquet").ParquetFile(self._file(batch, span))
            if file.metadata.num_rows == len(self.batches[batch]) * (span.stop - span.start):
                return file
        return None

    def pending(self, batch: int) -> Bools:  # noqa: D102
        pending = np.zeros(self.shape[2], bool)
        for span in _spans(self.shape[2], self._step, None):
            pending[span] = self._open(batch, span) is None
        self._writing.pending = pending
        return pending

    def put(self, batch: int, features: slice, values: Floats) -> None:  # noqa: D102
        writing, columns = self._writing, np.arange(features.start, features.stop)
        for span in _spans(self.shape[2], self._step, columns[writing.pending[features]]):
            left, right = max(span.start, features.start), min(span.stop, features.stop)
            own = values[..., left - features.start : right - features.start]
            if (whole := writing.add(span, left, own)) is not None:
                content = writing.encode(self.batches[batch], span, whole, self._together(span))
                write_whole(content, self._file(batch, span))

    def _together(self, span: slice) -> int:
        """How many outcomes make a row group, which is the least that can be read."""
        return max(_ROW_GROUP_PAIRS // (span.stop - span.start), 1)

    def pieces(  # noqa: D102
        self, fields: Sequence[int], outcomes: Ints | None = None, features: Ints | None = None
    ) -> Iterator[Piece]:
        names, is_ours = [FIELDS[field] for field in fields], self._is_ours()
        spans = _spans(self.shape[2], self._step, features)
        for (batch, own), span in product(enumerate(self.batches), spans):
            is_wanted = np.ones(len(own), bool) if outcomes is None else np.isin(own, outcomes)
            if not is_wanted.any():
                continue
            if not is_ours or (file := self._open(batch, span)) is None:
                raise ValueError(
                    f"{self._file(batch, span)} is missing, damaged or of another scan. Call "
                    "fast_scan again to write it, or if the folder has moved, load that."
                )
            groups = np.arange(len(own)) // self._together(span)
            table = file.read_row_groups(np.unique(groups[is_wanted]).tolist(), names)
            values = np.array([column.to_numpy() for column in table.columns])
            values = values.reshape(len(names), -1, span.stop - span.start)
            rows = is_wanted[np.isin(groups, groups[is_wanted])]
            yield Piece(own[is_wanted], span, values[:, rows])


class _Writing:
    """The files of which some blocks have come in."""

    def __init__(self, outcomes: pd.Index, features: pd.Index) -> None:
        self.pending: Bools = np.zeros(0, bool)
        self._outcomes, self._features, self._lock = outcomes, features, threading.Lock()
        self._begun: dict[int, tuple[Floats, int]] = {}

    def add(self, span: slice, left: int, values: Floats) -> Floats | None:
        """Take in some columns of a file, and return all its values if it is now complete."""
        width, new = span.stop - span.start, values.shape[2]
        with self._lock:
            whole, filled = self._begun.pop(span.start, (None, 0))
            if whole is None:
                whole = np.empty((*values.shape[:2], width), np.float32)
            whole[..., left - span.start : left - span.start + new] = values
            if filled + new == width:
                return whole
            self._begun[span.start] = whole, filled + new
        return None

    def encode(self, outcomes: Ints, span: slice, values: Floats, together: int) -> Any:
        """A file's bytes. Its rows go by outcome and then by feature."""
        arrow, parquet = (require(name, "parquet") for name in ("pyarrow", "pyarrow.parquet"))
        places = np.indices(values.shape[1:], np.int32).reshape(2, -1)
        labels = {"outcome": self._outcomes[outcomes], "feature": self._features[span]}
        columns = {
            name: arrow.DictionaryArray.from_arrays(codes, list(map(str, own)))
            for (name, own), codes in zip(labels.items(), places, strict=True)
        }
        columns |= {name: field.ravel() for name, field in zip(FIELDS, values, strict=False)}
        buffer, rows = arrow.BufferOutputStream(), together * values.shape[2]
        parquet.write_table(arrow.table(columns), buffer, rows, use_dictionary=list(labels))
        return buffer.getvalue()

"""Stores for matrices that are not plain arrays. Other libraries do all reading of files."""

from __future__ import annotations

import os
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..numerics.arrays import Bools, Ints, as_slice
from ..saving.plain import Handle
from .blocks import Reading
from .genotype_files import Fingerprint
from .parallel import Workers, single_threaded_blas
from .source import BlockTask, Sink, Store

# Blocks that must be copied are kept small: 2 MB of float64 is still in the cache when it is read.
_COPIED_ELEMENTS = 1 << 18
_BYTES_FROM_DISK = 1 << 25
_RESULTS_IN_A_WAVE = 1 << 25


class FrameStore(Store, kind="frame store"):
    """Numeric columns of a DataFrame that does not hold them in one array."""

    block_elements = _COPIED_ELEMENTS

    def __init__(self, frame: pd.DataFrame, positions: Ints) -> None:
        super().__init__(frame)
        self._positions = positions
        self._lock = threading.Lock()

    @property
    def shape(self) -> tuple[int, int]:  # noqa: D102
        return len(self.values), len(self._positions)

    def read(self, columns: slice | Ints) -> Any:  # noqa: D102
        with self._lock:  # pandas does not promise that even reading is thread-safe
            part = self.values.iloc[:, as_slice(self._positions[columns])]
            return _numbers(part)

    def some_rows(self, rows: Ints) -> Any:  # noqa: D102
        return _numbers(self.values.iloc[rows].iloc[:, self._positions])

    def _saved_state(self) -> dict[str, Any]:
        return {"values": self.values.iloc[:, self._positions], "marker": self.marker}

    def _restore(self, state: dict[str, Any]) -> None:
        FrameStore.__init__(self, state["values"], np.arange(state["values"].shape[1]))
        self.marking(state["marker"])


def _numbers(frame: pd.DataFrame) -> np.ndarray:
    values = frame.to_numpy()
    if values.dtype != object:
        return values
    return np.where(pd.isna(values), np.nan, values).astype(np.float64)


class SparseStore(Store, kind="sparse store"):
    """A SciPy sparse matrix. Other formats are converted to CSC once, and stay sparse."""

    def __init__(self, matrix: Any) -> None:
        matrix = sparse.csc_array(matrix)
        if not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
        super().__init__(matrix)

    def _saved_state(self) -> dict[str, Any]:
        return {part: getattr(self.values, part) for part in ("data", "indices", "indptr", "shape")}

    def _restore(self, state: dict[str, Any]) -> None:
        parts = state["data"], state["indices"], state["indptr"]
        self.values = sparse.csc_array(parts, state["shape"])

    def marking(self, marker: float) -> Store:  # noqa: D102
        absent = self.values.data == marker
        if absent.any():  # The sparse kernels know only NaN.
            self.values = self.values.astype(np.float64)
            self.values.data[absent] = np.nan
        return self

    def block_width(self) -> int:  # noqa: D102
        # Each block also costs a pass over the rows, so it must hold more nonzeros than that.
        height, width = self.shape
        nonzeros = max(_COPIED_ELEMENTS, 32 * height)
        return int(min(max(nonzeros * width // max(self.values.nnz, 1), 1), 1 << 16))


class _ExternalStore(Store):
    """A matrix that is not in memory. A saved model holds only the way to it."""

    in_memory = False

    def _saved_state(self) -> dict[str, Any]:
        return vars(self) | {"values": Handle(self.values)}


class DiskStore(_ExternalStore, kind="disk store"):
    """An array that reads when it is sliced, such as zarr's and h5py's."""

    def spans(self, depth: int) -> list[slice]:  # noqa: D102
        # Blocks follow the stored chunks, so that each is decompressed once.
        (height, width), chunks = self.shape, getattr(self.values, "chunks", None) or (1, 8)
        most = max(min(_BYTES_FROM_DISK // (height * self.values.dtype.itemsize), 1 << 14), 1)
        step = most // chunks[1] * chunks[1] or min(chunks[1], 8 * most)
        return [slice(left, min(left + step, width)) for left in range(0, width, step)]

    def read(self, columns: slice | Ints) -> Any:  # noqa: D102
        return getattr(self.values, "oindex", self.values)[:, columns]


class PlinkStore(_ExternalStore, kind="PLINK store"):
    """A PLINK file opened by ``bed_reader.open_bed``, read as one byte per genotype."""

    marker = -127.0
    block_elements = 1 << 23
    seen: Fingerprint | None = None

    def __init__(self, bed: Any) -> None:
        super().__init__(bed)
        if isinstance(path := getattr(bed, "filepath", None) or bed.location, os.PathLike):
            self.seen = Fingerprint.of(os.fspath(path))

    def read(self, columns: slice | Ints) -> Any:  # noqa: D102
        if self.seen is not None:
            self.seen.check()
        return self.values.read(np.s_[:, columns], dtype="int8", order="F", num_threads=1)


class DaskStore(_ExternalStore, kind="Dask store"):
    """A Dask array. Tasks go to its chunks, on whichever scheduler is active."""

    local: Store | None = None  # the files behind the array, from which a few columns are read

    def __init__(self, array: Any) -> None:
        if np.isnan(array.shape).any():
            raise ValueError(
                "The Dask array's shape is unknown. Call its compute_chunk_sizes() first."
            )
        super().__init__(array)

    def read(self, columns: slice | Ints) -> Any:  # noqa: D102
        if self.local is None:
            return self.values[:, columns].compute()
        values = self.local.read(columns)
        return np.where(values == self.local.marker, np.float32(np.nan), values)

    def visit(  # noqa: D102
        self,
        task: BlockTask,
        sink: Sink,
        per_feature: Sequence[np.ndarray],
        reading: Reading,
        workers: Workers,
        depth: int,
        wanted: Bools | None = None,
    ) -> None:
        import dask

        array = self.values
        if array.numblocks[0] > 1:  # A feature's statistics need all of its rows.
            array = array.rechunk({0: -1, 1: "auto"})
        edges = np.cumsum([0, *array.chunks[1]]).tolist()
        chunks = [
            (slice(left, right), chunk)
            for left, right, chunk in zip(
                edges, edges[1:], array.to_delayed(optimize_graph=False)[0], strict=False
            )
            if right > left and (wanted is None or wanted[left:right].any())
        ]
        job = dask.delayed(_ChunkJob(task, reading, depth), traverse=False)
        # In waves, so that the results in hand stay few. The job is then sent only once.
        step = max(_RESULTS_IN_A_WAVE // (depth * max(array.chunks[1])), 1)
        job = job.persist() if step < len(chunks) else job
        with workers.bar(len(chunks), "Reading features") as bar:
            for start in range(0, len(chunks), step):
                wave = chunks[start : start + step]
                pending = [
                    dask.delayed(_run_job)(job, chunk, *(own[..., span] for own in per_feature))
                    for span, chunk in wave
                ]
                for (span, _), results in zip(wave, dask.compute(*pending), strict=True):
                    for part, result in results:
                        sink(slice(span.start + part.start, span.start + part.stop), result)
                bar.update(len(wave))


class _ChunkJob:
    """A task and its reading, as one object that Dask sends to each worker once."""

    def __init__(self, task: BlockTask, reading: Reading, depth: int) -> None:
        self.task, self.reading, self.depth = task, reading, depth


def _run_job(job: _ChunkJob, chunk: Any, *per_feature: np.ndarray) -> list[tuple[slice, Any]]:
    results: list[tuple[slice, Any]] = []
    store = SparseStore(chunk) if sparse.issparse(chunk) else Store(chunk)
    with single_threaded_blas():
        store.visit(
            job.task,
            lambda *done: results.append(done),
            per_feature,
            job.reading,
            Workers(),
            job.depth,
        )
    return results

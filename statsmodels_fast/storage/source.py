"""The feature source: one interface to a wide matrix, wherever and however it is stored."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from ..numerics.arrays import Bools, Floats, Ints, as_slice
from ..saving import Saved
from .blocks import Block, Reading
from .parallel import Workers, available_cores

# Called with a block, and then that block's part of each per-feature array.
BlockTask = Callable[..., Any]
# Called with a block's columns and its task's result.
Sink = Callable[[slice, Any], None]

_RESULT_ELEMENTS = 1 << 19  # bounds the memory that a task needs for one block
_USUAL_DEPTH = 16
_FEWEST_ELEMENTS = 1 << 19  # below this, handing a block to a thread costs more than it saves


class Store(Saved, kind="array store"):
    """A stored matrix that can be read by columns. This base class serves NumPy arrays.

    Attributes
    ----------
    marker : float
        A stored value that means "missing", besides NaN.
    in_memory : bool
        Whether reading is cheap enough to do before it is needed.
    males : ndarray of bool or None
        For genotypes, the stored rows that are known to be males'.
    block_elements : int
        The most elements in a block, which bounds memory and the wait after Ctrl-C.
    """

    marker = np.nan
    in_memory = True
    males: Bools | None = None
    block_elements = 1 << 25

    def __init__(self, values: Any) -> None:
        self.values = values

    @property
    def shape(self) -> tuple[int, int]:
        """Stored rows and columns."""
        return self.values.shape

    def read(self, columns: slice | Ints) -> Any:
        """A dense or sparse array of some columns; positions are distinct and ascending."""
        return self.values[:, columns]

    def some_rows(self, rows: Ints) -> Any:
        """A dense or sparse array of a few stored rows, for a store that is in memory."""
        return self.values[rows]

    def marking(self, marker: float) -> Store:
        """Let a value mean "missing", and return the store."""
        if not np.isnan(marker):
            self.marker = marker
        return self

    def block_width(self) -> int:
        """The most columns in a block."""
        return self.block_elements // self.shape[0]

    def spans(self, depth: int) -> list[slice]:
        """The blocks, for a task that holds `depth` numbers for each feature.

        They are few, since threads take turns at Python's share of each; equal, and as many as
        the cores can share evenly. They do not depend on ``n_jobs``, so results do not either.
        """
        (height, width), cores = self.shape, available_cores()
        most = max(min(self.block_width(), _RESULT_ELEMENTS // depth), 8)
        number = -(-width // most)
        number = max(min(-(-number // cores) * cores, height * width // _FEWEST_ELEMENTS), number)
        # The last few columns go alone, so that the other blocks fill whole vectors.
        whole = width - width % 8 if number > 1 else width
        edges = [whole // 8 * part // number * 8 for part in range(number)]
        return [slice(*pair) for pair in pairwise(sorted({*edges, whole, width}))]

    def visit(
        self,
        task: BlockTask,
        sink: Sink,
        per_feature: Sequence[np.ndarray],
        reading: Reading,
        workers: Workers,
        depth: int,
        wanted: Bools | None = None,
    ) -> None:
        """Run a task on each block, or on those that have a wanted column."""

        def run(span: slice) -> None:
            block = reading.block(self.read(span))
            sink(span, task(block, *(values[..., span] for values in per_feature)))

        spans = [span for span in self.spans(depth) if wanted is None or wanted[span].any()]
        workers.map(run, spans, "Reading features")


@dataclass(frozen=True)
class Part(Saved, kind="part"):
    """A store, and the stored row of each row of the sample (None if they are the same)."""

    store: Store
    rows: Ints | None = None

    def take(self, rows: Ints) -> Part:
        """Choose rows of the sample, without touching the store."""
        return Part(self.store, rows if self.rows is None else self.rows[rows])


@dataclass(frozen=True)
class FeatureSource(Saved, kind="feature source"):
    """Stores side by side, handed out in blocks of columns and never copied as a whole.

    Attributes
    ----------
    parts : tuple of Part
    labels : sequence
        A label for each column, indexable by an array of positions.
    nobs : int
        Rows of the sample.
    impute : bool
        Whether a missing value stands for its feature's mean.
    workers : Workers
    """

    parts: tuple[Part, ...]
    labels: Any
    nobs: int
    impute: bool = False
    workers: Workers = field(default_factory=Workers)

    @classmethod
    def of(cls, values: np.ndarray, labels: Any = None) -> FeatureSource:
        """A source over one array."""
        labels = np.arange(values.shape[1]) if labels is None else labels
        return cls((Part(Store(values)),), labels, len(values))

    def _saved_state(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("parts", "labels", "nobs", "impute")}

    def _restore(self, state: dict[str, Any]) -> None:
        vars(self).update(state, workers=Workers())

    @cached_property
    def _edges(self) -> Ints:
        return np.cumsum([0, *(part.store.shape[1] for part in self.parts)])

    @property
    def width(self) -> int:
        """The number of features."""
        return int(self._edges[-1])

    @property
    def in_memory(self) -> bool:
        """Whether every store is cheap to read."""
        return all(part.store.in_memory for part in self.parts)

    @property
    def males(self) -> Bools | None:
        """The rows that a genotype file gives as males'."""
        for part in self.parts:
            if (males := part.store.males) is not None and males.any():
                return males if part.rows is None else males[part.rows]
        return None

    def some_rows(self, rows: Ints) -> Floats:
        """A few rows of every column; NaN for the columns that are not in memory."""
        pieces = [
            Reading(None, part.store.marker)
            .block(part.store.some_rows(self._reading(part).stored(rows)))
            .to_array()
            if part.store.in_memory
            else np.broadcast_to(np.nan, (len(rows), width))
            for part, width in zip(self.parts, np.diff(self._edges), strict=True)
        ]
        return pieces[0] if len(pieces) == 1 else np.hstack([np.empty((len(rows), 0)), *pieces])

    def using(self, workers: Workers) -> FeatureSource:
        """The same features, read by other workers."""
        return replace(self, workers=workers)

    def take(self, rows: Ints) -> FeatureSource:
        """Some rows of the sample."""
        return replace(self, parts=tuple(part.take(rows) for part in self.parts), nobs=len(rows))

    def _reading(self, part: Part) -> Reading:
        return Reading(part.rows, part.store.marker, self.impute)

    def visit(
        self,
        task: BlockTask,
        sink: Sink,
        *per_feature: np.ndarray,
        depth: int = 0,
        wanted: Bools | None = None,
    ) -> None:
        """Run a task on each block, in any order and maybe in another process.

        Parameters
        ----------
        task : callable
            Takes a `Block` and that block's part of each of `per_feature`. It must pickle.
        sink : callable
            Takes the block's columns, as a slice, and the task's result. It runs in this
            process, maybe on several threads at once.
        *per_feature : ndarray
            Arrays whose last axis runs over the features.
        depth : int
            How many products the task holds for each feature.
        wanted : ndarray of bool, optional
            Pass over the blocks that have none of these columns. The others are cut as usual.
        """
        for part, left, right in zip(self.parts, self._edges, self._edges[1:], strict=False):

            def shifted(span: slice, result: Any, left: int = left) -> None:
                sink(slice(left + span.start, left + span.stop), result)

            own = [values[..., left:right] for values in per_feature]
            how = self._reading(part), self.workers, depth + _USUAL_DEPTH
            part.store.visit(
                task, shifted, own, *how, None if wanted is None else wanted[left:right]
            )

    def collect(
        self, task: BlockTask, height: int, *per_feature: np.ndarray, depth: int = 0
    ) -> Floats:
        """Join the results of a task that gives `height` numbers per feature."""
        out = np.empty((height, self.width))

        def sink(span: slice, result: Floats | list[Floats]) -> None:
            if isinstance(result, list):  # Stacking its rows first would copy them twice.
                for row, values in zip(out, result, strict=True):
                    row[span] = values
            else:
                out[:, span] = result

        self.visit(task, sink, *per_feature, depth=depth)
        return out

    def total(self, task: BlockTask, *per_feature: np.ndarray) -> Floats:
        """Add the results of a task over the blocks, from left to right whichever is done first."""
        waiting: dict[int, tuple[int, Floats]] = {}
        lock, reached = threading.Lock(), 0
        total: Any = 0.0

        def sink(span: slice, result: Floats) -> None:
            nonlocal reached, total
            with lock:
                waiting[span.start] = span.stop, result
                while reached in waiting:
                    reached, next_result = waiting.pop(reached)
                    total += next_result

        self.visit(task, sink, *per_feature)
        return total

    def combine(self, coefs: Floats, means: Floats) -> Floats:
        """``(features - means) @ coefs``, where the means stand for imputed values."""
        return self.total(_combine, coefs, means)

    def locate(self, positions: Ints) -> Iterator[tuple[Store, Reading, Ints, Ints]]:
        """Each store that has some of these columns: which of them, and where in the store."""
        owners = np.searchsorted(self._edges, positions, side="right") - 1
        for owner in np.unique(owners):
            part, mine = self.parts[owner], np.flatnonzero(owners == owner)
            yield part.store, self._reading(part), mine, positions[mine] - self._edges[owner]

    def columns(self, positions: Ints) -> Floats:
        """A float64 copy of some columns, with NaN where a value is missing."""
        out = np.empty((self.nobs, len(positions)))
        for store, reading, places, own in self.locate(positions):
            wanted, order = np.unique(own, return_inverse=True)
            out[:, as_slice(places)] = reading.block(store.read(wanted)).to_array(as_slice(order))
        return out

    def to_array(self) -> Floats:
        """All columns as float64. For a plain array this is a view, not to be written to."""
        arrays = [
            self._reading(part).block(part.store.read(slice(0, part.store.shape[1]))).to_array()
            for part in self.parts
        ]
        return arrays[0] if len(arrays) == 1 else np.hstack([np.empty((self.nobs, 0)), *arrays])

    def missing(self) -> tuple[Bools, Ints]:
        """Which rows have a missing value, and how many each feature has."""
        incomplete, counts = np.zeros(self.nobs, bool), np.zeros(self.width, np.intp)

        def sink(span: slice, result: tuple[Bools, Ints]) -> None:
            incomplete[result[0]] = True
            counts[span] = result[1]

        self.visit(Block.missing, sink)
        return incomplete, counts


def _combine(block: Block, coefs: Floats, means: Floats) -> Floats:
    return block.combine(coefs, means)

"""Stores for bed, pgen and BGEN files. pgenlib and bgen do all decoding."""

from __future__ import annotations

import copy
import hashlib
import os
import warnings
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, Self

import numpy as np

from ..extras import require
from ..numerics.arrays import Ints
from ..saving import Saved
from .source import Store

_PIECES, _PIECE_BYTES = 64, 1 << 12


@dataclass(frozen=True)
class Fingerprint(Saved, kind="fingerprint"):
    """Enough of a file's bytes to notice that it was written again. A copy has the same ones."""

    path: str
    digest: str

    @classmethod
    def of(cls, path: str) -> Fingerprint:
        """The fingerprint of a file as it is now."""
        size = os.path.getsize(path)
        hashed = hashlib.sha256(str(size).encode())
        with open(path, "rb") as file:
            for start in np.unique(
                np.linspace(0, max(size - _PIECE_BYTES, 0), _PIECES).astype(int)
            ):
                file.seek(start)
                hashed.update(file.read(_PIECE_BYTES))
        return cls(path, hashed.hexdigest())

    @cached_property
    def _confirmed(self) -> set[tuple[int, ...]]:
        return set()

    def check(self) -> None:
        """Refuse a file that has changed. It is read again only if it has been touched."""
        status = os.stat(self.path)
        if (stamp := (status.st_ino, status.st_size, status.st_mtime_ns)) in self._confirmed:
            return
        if Fingerprint.of(self.path) != self:
            raise ValueError(
                f"{self.path} has changed since it was opened, so its rows may now be other "
                "people's. Open it again, and build the model from that."
            )
        self._confirmed.add(stamp)


class GenotypeStore(Store):
    """Each variant's count of its effect allele. It holds only a path, so it can go to a worker.

    Attributes
    ----------
    rows, picks : ndarray of int or None
        The file's samples and variants that are in use; None for all, in order.
    """

    in_memory = False
    block_elements = 1 << 23
    dtype: type = np.float32
    seen: Fingerprint | None = None
    rows: Ints | None = None
    picks: Ints | None = None

    def __init__(self, path: str, n_samples: int, n_variants: int) -> None:
        super().__init__(None)
        self.path, self._shape, self.seen = path, (n_samples, n_variants), Fingerprint.of(path)

    @property
    def shape(self) -> tuple[int, int]:  # noqa: D102
        height = self._shape[0] if self.rows is None else len(self.rows)
        return height, self._shape[1] if self.picks is None else len(self.picks)

    def part(self, rows: Ints | None, columns: Ints) -> Self:
        """The store of some rows, or all, and some columns."""
        part = copy.copy(self)
        if not _is_all(columns, self.shape[1]):
            part.picks = columns if self.picks is None else self.picks[columns]
        if rows is not None and not _is_all(rows, self.shape[0]):
            part.rows = rows if self.rows is None else self.rows[rows]
            part.males = None if self.males is None else self.males[rows]
        return part

    @cached_property
    def _idle_readers(self) -> dict[int, list[Any]]:
        return {}

    def _open(self) -> Any:
        raise NotImplementedError

    def _decode(self, reader: Any, variants: Ints, out: np.ndarray) -> None:
        raise NotImplementedError

    def read(self, columns: slice | Ints) -> Any:  # noqa: D102
        variants = np.r_[
            slice(*columns.indices(self.shape[1])) if isinstance(columns, slice) else columns
        ]
        out: np.ndarray = np.empty((len(variants), self._shape[0]), self.dtype)
        if self.seen is not None:
            self.seen.check()
        # A reader has one place in its file, so neither threads nor forked processes may share it.
        idle = self._idle_readers.setdefault(os.getpid(), [])
        try:
            reader = idle.pop()
        except IndexError:
            reader = self._open()
        try:
            if len(out):
                self._decode(reader, variants if self.picks is None else self.picks[variants], out)
        except (RuntimeError, ValueError) as error:
            raise damaged(self.path, error) from error
        idle.append(reader)
        return (out if self.rows is None else out.take(self.rows, axis=1)).T


def _is_all(positions: Ints, size: int) -> bool:
    return len(positions) == size and bool((positions == np.arange(size)).all())


class JoinedStore(Store, kind="joined store"):
    """Genotype files side by side, whose rows are in one order."""

    in_memory = False

    def __init__(self, stores: list[GenotypeStore], places: Ints | None = None) -> None:
        super().__init__(None)
        self._stores, self._places = stores, places
        self.block_elements = min(store.block_elements for store in stores)
        if all(store.dtype is np.int8 for store in stores):
            self.marker = HardCallStore.marker

    @cached_property
    def _edges(self) -> Ints:
        return np.cumsum([0, *(store.shape[1] for store in self._stores)])

    @property
    def shape(self) -> tuple[int, int]:  # noqa: D102
        return self._stores[0].shape[0], int(self._edges[-1])

    def _by_file(self, columns: Ints) -> list[tuple[GenotypeStore, Ints, Ints]]:
        """Each file that has some of these columns: which of them, and where in the file."""
        columns = columns if self._places is None else self._places[columns]
        owners = np.searchsorted(self._edges, columns, side="right") - 1
        found = [(owner, np.flatnonzero(owners == owner)) for owner in np.unique(owners)]
        return [(self._stores[j], at, columns[at] - self._edges[j]) for j, at in found]

    def part(self, rows: Ints | None, columns: Ints) -> JoinedStore:
        """The store of some rows, or all, and some columns."""
        found = self._by_file(columns)
        places = np.argsort(np.concatenate([at for _, at, _ in found]))
        part = JoinedStore([store.part(rows, own) for store, _, own in found], places)
        part.males = self.males if rows is None or self.males is None else self.males[rows]
        return part

    def read(self, columns: slice | Ints) -> Any:  # noqa: D102
        if isinstance(columns, slice):
            columns = np.arange(*columns.indices(self.shape[1]))
        found, has_only_calls = self._by_file(columns), not np.isnan(self.marker)
        if len(found) == 1 and has_only_calls:
            return found[0][0].read(found[0][2])
        out = np.empty(
            (self.shape[0], len(columns)), np.int8 if has_only_calls else np.float32, "F"
        )
        for store, at, own in found:
            values = store.read(own)
            out[:, at] = (
                values if has_only_calls else np.where(values == store.marker, np.nan, values)
            )
        return out


def damaged(path: Any, reason: Any) -> ValueError:
    """The error for a file that cannot be what it claims."""
    reason = reason.args[0] if isinstance(reason, Exception) else reason
    reason = reason.decode(errors="replace") if isinstance(reason, bytes) else str(reason)
    return ValueError(
        f"{path} is cut short or damaged, or does not belong with its companion files "
        f"({reason.strip().rstrip('.')}). Copy or export the whole set again."
    )


class HardCallStore(GenotypeStore, kind="hard call store"):
    """A bed file, or a pgen file without dosages: one byte for each genotype."""

    marker = -9.0
    block_elements = 1 << 26
    dtype: type = np.int8
    _further: Ints | None = None  # the variants with over two alleles, and how many more each has

    def __init__(self, path: str, n_samples: int, n_variants: int, further: Ints | None) -> None:
        super().__init__(path, n_samples, n_variants)
        if further is not None and further.any():
            self._further = np.array([np.flatnonzero(further), further[further > 0]])

    def _open(self) -> Any:
        pgenlib = require("pgenlib", "genotypes")
        offsets = None
        if self._further is not None:  # Even to pass over those, the reader must know of them.
            alleles = np.full(self._shape[1], 2)
            alleles[self._further[0]] += self._further[1]
            offsets = np.r_[0, np.cumsum(alleles)].astype(np.uintp)
        try:
            return pgenlib.PgenReader(
                os.fsencode(self.path), *self._shape, allele_idx_offsets=offsets
            )
        except RuntimeError as error:
            raise damaged(self.path, error) from error

    def _decode(self, reader: Any, variants: Ints, out: np.ndarray) -> None:
        reader.read_list(variants.astype(np.uint32), out)


class DosageStore(HardCallStore, kind="dosage store"):
    """A pgen file that may have dosages."""

    block_elements = GenotypeStore.block_elements
    dtype = np.float32

    def _decode(self, reader: Any, variants: Ints, out: np.ndarray) -> None:
        reader.read_dosages_list(variants.astype(np.uint32), out)


def bgen_reader(path: str) -> Any:
    """Open a BGEN file without its index, which may be left from an earlier export."""
    return _reader_class()(path)


@cache
def _reader_class() -> type:
    base = require("bgen", "genotypes").BgenReader
    return type("Unindexed", (base,), {"_check_for_index": lambda self, path: False})


class BgenStore(GenotypeStore, kind="BGEN store"):
    """A BGEN file, as expected counts of the second allele. `picks` are the variants' offsets."""

    def __init__(self, path: str, n_samples: int, offsets: Ints) -> None:
        super().__init__(path, n_samples, len(offsets))
        self.picks = offsets

    def _find_offsets(self) -> None:
        """A store that was saved in format 2 lacks them."""
        if self.picks is None:
            with bgen_reader(self.path) as reader:
                self.picks = np.array([variant.fileoffset for variant in reader])

    def part(self, rows: Ints | None, columns: Ints) -> Self:  # noqa: D102
        self._find_offsets()
        return super().part(rows, columns)

    def _open(self) -> Any:
        self._find_offsets()
        reader = bgen_reader(self.path)
        # The library goes to an offset only through an index, or to copy a variant.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "pickling BgenVar")  # Its reader is kept beside it.
            return reader, next(reader).__reduce__()[:2]

    def _decode(self, reader: Any, variants: Ints, out: np.ndarray) -> None:
        make, (handle, _, *of_the_file) = reader[1]
        for row, offset in zip(out, variants.tolist(), strict=True):
            variant = make(handle, offset, *of_the_file)
            # As in PLINK's files, a single copy of a chromosome counts twice.
            row[:] = variant.alt_dosage * np.where(variant.ploidy == 1, 2, 1)

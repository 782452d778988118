"""Stores for bed, pgen and BGEN files. pgenlib and bgen do all decoding."""

from __future__ import annotations

import os
from functools import cached_property
from typing import Any

import numpy as np

from ..extras import require
from ..numerics.arrays import Ints
from .source import Store


class GenotypeStore(Store):
    """Each variant's count of its effect allele. It holds only a path, so it can go to a worker."""

    in_memory = False
    block_elements = 1 << 23
    dtype: type = np.float32

    def __init__(self, path: str, n_samples: int, n_variants: int) -> None:
        super().__init__(None)
        self.path, self._shape = path, (n_samples, n_variants)

    @property
    def shape(self) -> tuple[int, int]:  # noqa: D102
        return self._shape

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
        out: np.ndarray = np.empty((len(variants), self.shape[0]), self.dtype)
        # A reader has one place in its file, so neither threads nor forked processes may share it.
        idle = self._idle_readers.setdefault(os.getpid(), [])
        try:
            reader = idle.pop()
        except IndexError:
            reader = self._open()
        try:
            if len(out):
                self._decode(reader, np.asarray(variants, np.uint32), out)
        except (RuntimeError, ValueError) as error:
            raise damaged(self.path, error) from error
        idle.append(reader)
        return out.T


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

    def _open(self) -> Any:
        pgenlib = require("pgenlib", "genotypes")
        try:
            return pgenlib.PgenReader(os.fsencode(self.path), *self.shape)
        except RuntimeError as error:
            raise damaged(self.path, error) from error

    def _decode(self, reader: Any, variants: Ints, out: np.ndarray) -> None:
        reader.read_list(variants, out)


class DosageStore(HardCallStore, kind="dosage store"):
    """A pgen file that may have dosages."""

    block_elements = GenotypeStore.block_elements
    dtype = np.float32

    def _decode(self, reader: Any, variants: Ints, out: np.ndarray) -> None:
        reader.read_dosages_list(variants, out)


class BgenStore(GenotypeStore, kind="BGEN store"):
    """A BGEN file, as expected counts of the second allele."""

    def _open(self) -> Any:
        return require("bgen", "genotypes").BgenReader(self.path)

    def _decode(self, reader: Any, variants: Ints, out: np.ndarray) -> None:
        for row, position in zip(out, variants.tolist(), strict=True):
            variant = reader[position]
            # As in PLINK's files, a single copy of a chromosome counts twice.
            row[:] = variant.alt_dosage * np.where(variant.ploidy == 1, 2, 1)

"""Opening bed, pgen and BGEN files, with the samples and variants that they describe."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..extras import require
from ..messages import count, some
from ..saving import Saved
from ..storage.genotype_files import BgenStore, DosageStore, HardCallStore, damaged
from ..storage.source import Store
from ..storage.stores import DaskStore
from .variants import variant_table

_CHUNK_ELEMENTS = 1 << 25


class Genotypes(Saved, kind="genotypes"):
    """A file of genotypes, as `open_genotypes` returns it. It goes wherever a matrix does.

    A value is the count of the variant's effect allele, from 0 to 2, or its dosage. Indexing, as
    in ``genotypes[:, :10]``, reads an array with NaN where a genotype is missing.

    Attributes
    ----------
    samples : MultiIndex
        Each row's ``FID`` and ``IID``. Other inputs are lined up by both, or by the IID alone.
    variants : DataFrame
        For each column: ``chromosome``, ``position``, ``effect_allele`` and ``other_allele``.
        The index has its ID, or else a name such as ``"1:752566:G:A"``.
    shape : tuple
    """

    ndim, dtype = 2, np.dtype(np.float32)

    def __init__(self, store: Store, samples: pd.MultiIndex, variants: pd.DataFrame) -> None:
        self._store, self.samples, self.variants = store, samples, variants
        self.shape = len(samples), len(variants)

    def __repr__(self) -> str:
        return f"<Genotypes: {count(self.shape[0], 'sample')}, {count(self.shape[1], 'variant')}>"

    def __getitem__(self, key: Any) -> Any:
        return _Reader(self._store)[key]

    def to_dask(self, chunk_size: int | None = None) -> Genotypes:
        """The same genotypes, read by Dask's workers. They must see the file at the same path.

        Parameters
        ----------
        chunk_size : int, optional
            The variants in each task; by default, those of about 30 million genotypes.

        Returns
        -------
        Genotypes
        """
        size = chunk_size or max(_CHUNK_ELEMENTS // self.shape[0], 1)
        meta = np.empty((0, 0), self.dtype)
        array = require("dask.array", "dask").from_array(
            _Reader(self._store), (-1, size), name=False, meta=meta, inline_array=True
        )
        return Genotypes(DaskStore(array), self.samples, self.variants)


class _Reader:
    """A store as an array, without the tables that a worker has no use for."""

    ndim, dtype = Genotypes.ndim, Genotypes.dtype

    def __init__(self, store: Store) -> None:
        self.store, self.shape = store, store.shape

    def __getitem__(self, key: Any) -> Any:
        rows, columns = key if isinstance(key, tuple) else (key, slice(None))
        width = self.shape[1]
        wanted = (
            np.array(range(width)[columns], np.intp)
            if isinstance(columns, slice)
            else np.arange(width)[columns]
        )
        distinct, order = np.unique(wanted, return_inverse=True)
        values = self.store.read(distinct)[rows][..., order.reshape(np.shape(wanted))]
        return np.where(values == self.store.marker, np.nan, values).astype(self.dtype)


def open_genotypes(path: Any) -> Genotypes:
    """Open a file of genotypes. Only its lists of samples and variants are read at first.

    Parameters
    ----------
    path : str or path
        A ``.bed`` with its ``.bim`` and ``.fam``; a ``.pgen`` with its ``.pvar`` or ``.pvar.zst``,
        and ``.psam``; or a ``.bgen``, with its ``.sample`` if it has one. The effect allele is
        PLINK's A1 or ALT, and BGEN's second.

    Returns
    -------
    Genotypes
    """
    path = Path(path).expanduser().absolute()
    if path.suffix not in (".bed", ".pgen", ".bgen"):
        raise ValueError(
            f"Cannot tell the format of {path.name}. Give the path of a .bed, .pgen or .bgen file."
        )
    _companion(path, path.suffix)
    genotypes = _open_bgen(path) if path.suffix == ".bgen" else _open_plink(path)
    genotypes[:, -1]  # A file that was cut short fails here, and not at the end of a long screen.
    return genotypes


def _companion(path: Path, *suffixes: str) -> Path:
    for suffix in suffixes:
        if (found := path.with_suffix(suffix)).is_file():
            return found
    raise FileNotFoundError(
        f"{path.with_suffix(suffixes[0])} is not there. Check the path, and keep the files of one "
        "set together, under one name."
    )


def _refuse_multiallelic(names: list[str], path: Path) -> None:
    if names:
        raise ValueError(
            f"{path.name} has {count(len(names), 'variant')} with more than two alleles: "
            f"{some(names)}. Split each into variants of two, or leave them out, as with "
            "plink2 --max-alleles 2."
        )


def _read_samples(path: Path) -> pd.MultiIndex:
    """The IDs in a fam, psam or sample file, as text. Without a family ID, PLINK's is "0"."""
    with path.open(encoding="utf-8") as file:
        lines = [line for line in map(str.strip, file) if line]
    if path.suffix == ".sample":
        has_family = any(line.split()[:2] == ["ID_1", "ID_2"] for line in lines[:1])
        lines = lines[2:]
    else:
        has_family = not any(line.split()[0] == "#IID" for line in lines if line[0] == "#")
        lines = [line for line in lines if not line.startswith("#")]
    try:
        individuals = [line.split(maxsplit=2)[has_family] for line in lines]
    except IndexError:
        individuals = []
    if not individuals:
        raise damaged(path, "it lacks sample IDs")
    families = [line.split(maxsplit=1)[0] for line in lines] if has_family else None
    return _samples(individuals, families)


def _samples(individuals: list[str], families: list[str] | None = None) -> pd.MultiIndex:
    families = families or ["0"] * len(individuals)
    return pd.MultiIndex.from_arrays([families, individuals], names=["FID", "IID"])


def _open_plink(path: Path) -> Genotypes:
    is_bed, pgenlib = path.suffix == ".bed", require("pgenlib", "genotypes")
    listing = _companion(path, *([".bim"] if is_bed else [".pvar", ".pvar.zst"]))
    samples = _read_samples(_companion(path, ".fam" if is_bed else ".psam"))
    try:
        reader = pgenlib.PvarReader(os.fsencode(listing))
    except RuntimeError as error:
        raise damaged(listing, error) from error
    numbers = range(reader.get_variant_ct())
    ids, chromosomes = (
        [get(j).decode() for j in numbers]
        for get in (reader.get_variant_id, reader.get_variant_chrom)
    )
    if reader.get_max_allele_ct() > 2:
        _refuse_multiallelic([ids[j] for j in numbers if reader.get_allele_ct(j) > 2], listing)
    alleles = ([reader.get_allele_code(j, which).decode() for j in numbers] for which in (1, 0))
    variants = variant_table(ids, chromosomes, list(map(reader.get_variant_pos, numbers)), *alleles)
    kind = HardCallStore if is_bed or _has_only_hard_calls(path) else DosageStore
    return Genotypes(kind(str(path), len(samples), len(variants)), samples, variants)


def _has_only_hard_calls(path: Path) -> bool:
    """Whether a pgen file's header gives its records types too short to announce dosages."""
    with path.open("rb") as file:
        header = file.read(12)
    return len(header) == 12 and header[2] == 0x10 and header[11] & 0x0F < 4


def _open_bgen(path: Path) -> Genotypes:
    bgen = require("bgen", "genotypes")
    try:
        with bgen.BgenReader(str(path)) as reader:
            rows = [(v.rsid or v.varid or ".", v.chrom, v.pos, v.alleles) for v in reader]
            header, names = reader.header, reader.samples
    except (RuntimeError, ValueError) as error:
        raise damaged(path, error) from error
    if not rows or len(rows) != header.nvariants:
        raise damaged(path, f"it has {len(rows):,} of its {header.nvariants:,} variants")
    if header.has_sample_ids and not path.with_suffix(".sample").exists():
        samples = _samples(list(names))
    else:
        samples = _read_samples(_companion(path, ".sample"))
    if len(samples) != header.nsamples:
        raise damaged(path, f"it has {header.nsamples:,} samples, and its list {len(samples):,}")
    _refuse_multiallelic([row[0] for row in rows if len(row[3]) > 2], path)
    ids, chromosomes, positions, alleles = zip(*rows, strict=True)
    other, effect = zip(*alleles, strict=True)
    variants = variant_table(ids, chromosomes, positions, effect, other)
    return Genotypes(BgenStore(str(path), len(samples), len(variants)), samples, variants)

"""Opening bed, pgen and BGEN files, and checking that the files of a set belong together."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..messages import count, quote, some, warn
from ..numerics.arrays import Ints
from ..storage import genotype_files as files
from ..storage.genotype_files import damaged
from .companions import Samples, read_samples, read_variants
from .genotypes import Genotypes
from .variants import variant_table

_VARIANTS_SAMPLED, _BY_CHANCE = 500, 1e-4
_MULTIALLELIC, _NEGATIVE = "not two alleles", "negative position"


class _Set(NamedTuple):
    """One genotype file with its companions."""

    store: files.GenotypeStore
    samples: Samples
    variants: pd.DataFrame


def open_genotypes(path: Any, sample: Any = None) -> Genotypes:
    """Open files of genotypes. Only their lists of samples and variants are read at first.

    A variant without an ID is named as in ``1:752566:G:A``, with the counted allele last.
    Chromosomes match however they are spelt, and 23 to 26 stay autosomes if the file looks like
    another species'. A BGEN file's index is not used. Reading a file that has been written again
    since it was opened is an error.

    Parameters
    ----------
    path : str, path, or list of them
        A ``.bed`` with its ``.bim`` and ``.fam``; a ``.pgen`` with its ``.pvar`` or ``.pvar.zst``,
        and ``.psam``; or a ``.bgen``, with its ``.sample`` if it has one. The effect allele is
        PLINK's A1 or ALT, and BGEN's second. Several files, such as one for each chromosome, are
        put side by side. They must have the same samples, in any order.
    sample : str or path, optional
        The ``.fam``, ``.psam`` or ``.sample`` file, if it has another name or serves all files.

    Returns
    -------
    Genotypes

    Warns
    -----
    DataWarning
        If variants are left out, for having more than two alleles or a negative position.
    """
    listed = [path] if isinstance(path, str | bytes | os.PathLike) else list(path)
    paths = [_absolute(own) for own in listed]
    if not paths or len(set(paths)) < len(paths):
        raise ValueError(f"path lists {count(len(paths), 'file')}. Give each file once.")
    sets = [_open_set(own, None if sample is None else _absolute(sample)) for own in paths]

    stores, tables, left_out = [], [], []
    for own, found in zip(paths, sets, strict=True):
        reasons = _reasons_to_leave_out(found.variants)
        rows = _lined_up(found.samples, own, sets[0].samples, paths[0])
        stores.append(found.store.part(rows, np.flatnonzero(reasons == "")))
        tables.append(found.variants[reasons == ""])
        left_out.append(found.variants[reasons != ""].assign(reason=reasons[reasons != ""]))
    store = stores[0] if len(stores) == 1 else files.JoinedStore(stores)
    store.males = np.any([np.asarray(own.males) for own in stores], axis=0)
    genotypes = Genotypes(store, sets[0].samples.ids, _joined(tables), _joined(left_out))
    _report_left_out(genotypes)
    return genotypes


def _absolute(path: Any) -> Path:
    return Path(os.fsdecode(path)).expanduser().absolute()


def _joined(tables: list[pd.DataFrame]) -> pd.DataFrame:
    tables = [table for table in tables if len(table)] or tables[:1]
    if len(tables) == 1:
        return tables[0]
    return pd.concat(tables).astype(dict.fromkeys(tables[0].select_dtypes("category"), "category"))


def _reasons_to_leave_out(variants: pd.DataFrame) -> np.ndarray:
    """PLINK marks a variant that is to be ignored by a negative position."""
    reasons = np.full(len(variants), "", object)
    reasons[variants["position"].to_numpy() < 0] = _NEGATIVE
    reasons[_further_alleles(variants) > 0] = _MULTIALLELIC
    return reasons


def _further_alleles(variants: pd.DataFrame) -> Ints:
    alleles = variants["effect_allele"].cat
    return alleles.categories.str.count(",").to_numpy(np.intp)[alleles.codes]


def _report_left_out(genotypes: Genotypes) -> None:
    if not len(left_out := genotypes.left_out):
        return
    reasons = "; ".join(
        f"{count(len(own), 'variant')} ({reason}): {some(own.index[:3], len(own))}"
        for reason, own in left_out.groupby("reason")
    )
    message = f"Left out, and listed in left_out: {reasons}."
    if (left_out["reason"] == _MULTIALLELIC).any():
        message += " To scan those with more alleles, split them first, as with bcftools norm -m-."
    if not genotypes.shape[1]:
        raise ValueError(f"No variant can be used. {message}")
    warn(message)


def _lined_up(samples: Samples, path: Path, first: Samples, first_path: Path) -> Ints | None:
    """Where the first file's samples are in another; None if they are in the same order."""
    ours, theirs = first.ids, samples.ids
    if any((ids.get_level_values("FID") == "0").all() for ids in (ours, theirs)):
        ours, theirs = (ids.get_level_values("IID") for ids in (ours, theirs))
    if ours.equals(theirs):
        return None
    if not (ours.is_unique and theirs.is_unique):
        raise ValueError(
            f"{path.name} and {first_path.name} list their samples differently, and some IDs are "
            "repeated, so they cannot be lined up. Give each sample its own ID."
        )
    if len(odd := ours.symmetric_difference(theirs)):
        raise ValueError(
            f"{path.name} and {first_path.name} have different samples: {some(odd[:3], len(odd))} "
            "are in only one of them. Keep the same samples in each, as with plink2 --keep."
        )
    return theirs.get_indexer(ours)


def _open_set(path: Path, sample: Path | None) -> _Set:
    if path.suffix not in (".bed", ".pgen", ".bgen"):
        raise ValueError(
            f"Cannot tell the format of {path.name}. Give the path of a .bed, .pgen or .bgen file."
        )
    for given in (path, sample or path):
        _companion(given, given.suffix)
    found = _open_bgen(path, sample) if path.suffix == ".bgen" else _open_plink(path, sample)
    found.store.males = found.samples.males
    # A file that was cut short fails here, and not at the end of a long screen.
    found.store.read(np.flatnonzero(_reasons_to_leave_out(found.variants) == "")[-1:])
    return found


def _companion(path: Path, *suffixes: str) -> Path:
    for suffix in suffixes:
        if (found := path.with_suffix(suffix)).is_file():
            return found
    remedy = " Or pass sample=." if suffixes[0] in (".fam", ".psam", ".sample") else ""
    raise FileNotFoundError(
        f"{path.with_suffix(suffixes[0])} is not there. Check the path, and keep the files of one "
        f"set together, under one name.{remedy}"
    )


def _open_plink(path: Path, sample: Path | None) -> _Set:
    is_bed = path.suffix == ".bed"
    listing = _companion(path, *([".bim"] if is_bed else [".pvar", ".pvar.zst"]))
    sample = sample or _companion(path, ".fam" if is_bed else ".psam")
    samples, variants = read_samples(sample, sample.suffix == ".sample"), read_variants(listing)
    shape = len(samples.ids), len(variants)
    lists = f"{sample.name} lists {shape[0]:,} samples, and {listing.name} {shape[1]:,} variants"
    with path.open("rb") as file:
        header = file.read(12)
    if header[2:3] == b"\x01":  # the bed format, whatever the file is called
        _check_bed(path, *shape, lists)
    elif len(header) == 12 and (own := tuple(np.frombuffer(header[3:11], "<u4")[::-1])) != shape:
        raise damaged(path, f"it has {own[0]:,} samples and {own[1]:,} variants, but {lists}")
    # A pgen file's header says if its records have types that are too short to announce dosages.
    has_only_calls = is_bed or (len(header) == 12 and header[2] == 0x10 and header[11] & 0x0F < 4)
    kind = files.HardCallStore if has_only_calls else files.DosageStore
    further = None if is_bed else _further_alleles(variants)
    return _Set(kind(str(path), *shape, further), samples, variants)


def _check_bed(path: Path, n_samples: int, n_variants: int, lists: str) -> None:
    """A bed file does not say how many samples it has. It packs four in a byte, and pads the last.

    So a list that is a line too long or short may fit its size. Then either the padding holds
    someone's genotypes, or the last person has only padding.
    """
    width, size = -(-n_samples // 4), path.stat().st_size
    if size != 3 + width * n_variants:
        raise damaged(
            path, f"it has {size:,} bytes, but {lists}, which need {3 + width * n_variants:,}"
        )
    picks = np.unique(np.linspace(0, n_variants - 1, _VARIANTS_SAMPLED).astype(np.intp))
    ends = np.memmap(path, np.uint8, "r", 3, (n_variants, width))[picks, -min(width, 64) :]
    codes = (ends[:, :, None] >> np.arange(0, 8, 2) & 3).reshape(len(picks), -1)
    people, padding = np.split(codes, [codes.shape[1] - (4 * width - n_samples)], axis=1)
    if (padding != padding[:1]).any():
        raise damaged(path, f"it has genotypes of further samples, though {lists}")
    if n_samples % 4 != 1 and not people[:, -1].any():
        chances = (np.sum(people[:, :-1] == 0, axis=1) + 1) / people.shape[1]
        if np.log(chances).sum() < np.log(_BY_CHANCE):
            raise damaged(path, f"it has no genotypes of the last sample, though {lists}")


def _open_bgen(path: Path, sample: Path | None) -> _Set:
    try:
        with files.bgen_reader(str(path)) as reader:
            rows = [
                (v.rsid or v.varid or ".", v.chrom, v.pos, v.alleles, v.fileoffset) for v in reader
            ]
            header, names = reader.header, list(reader.samples)
    except (RuntimeError, ValueError) as error:
        raise damaged(path, error) from error
    if not rows or len(rows) != header.nvariants:
        raise damaged(path, f"it has {len(rows):,} of its {header.nvariants:,} variants")
    if header.has_sample_ids and sample is None and not path.with_suffix(".sample").exists():
        samples = Samples.of(names)
    else:
        sample = sample or _companion(path, ".sample")
        samples = read_samples(sample, sample.suffix not in (".fam", ".psam"), header.nsamples)
        if (listed := len(samples.ids)) != header.nsamples:
            raise damaged(path, f"it has {header.nsamples:,} samples, and {sample.name} {listed:,}")
        if header.has_sample_ids:
            _check_order(path, names, sample, samples.ids)
    ids, chromosomes, positions, alleles, offsets = zip(*rows, strict=True)
    # With one allele, the comma marks that there are not two.
    other, effect = [own[0] for own in alleles], [",".join(own[1:]) or "," for own in alleles]
    variants = variant_table(ids, chromosomes, positions, effect, other)
    return _Set(files.BgenStore(str(path), header.nsamples, np.array(offsets)), samples, variants)


def _check_order(path: Path, own: list[str], sample: Path, ids: pd.MultiIndex) -> None:
    """A BGEN file's IDs may be anonymous. But those that the list has too must be in its order."""
    families, individuals = (ids.get_level_values(name).tolist() for name in ids.names)
    spellings = [individuals, *([f"{f}{gap}{i}" for f, i in ids] for gap in "_ "), families]
    known = set(own)
    listed = max(spellings, key=lambda names: len(known.intersection(names)))
    # Unrelated numberings share a few IDs by chance.
    if 2 * len(known.intersection(listed)) < len(known):
        return
    for row, (name, theirs) in enumerate(zip(listed, own, strict=True)):
        if name != theirs and name in known:
            raise ValueError(
                f"{sample.name} lists the samples in another order than {path.name} itself: number "
                f"{row + 1:,} is {quote(name)} there, and {quote(theirs)} in the genotypes. Use "
                "the sample file that was written with them, or remove this one to take their IDs."
            )

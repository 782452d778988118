"""The files that name a genotype file's samples and variants: fam, psam, sample, bim and pvar."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..extras import require
from ..messages import some, warn
from ..numerics.arrays import Bools, Ints
from ..storage.genotype_files import damaged
from .text_tables import Layout, Row, Table, counts_up, read_table
from .variants import variant_table

_MALE = {"1", "M", "MALE"}
_SEXES = _MALE | {"2", "F", "FEMALE", "0", "-9", "NA", "N/A", "NAN", "U", "UNKNOWN", ".", ""}
_NUMBER = re.compile(r"[-+]?\d[\d.,' \xa0\u202f]*([eE][-+]?\d+)?")
_GROUPED = re.compile(r"-?\d{1,3}([,.' \xa0\u202f])\d{3}(\1\d{3})*")
_FROM_R = re.compile(r"\d(\.\d*[1-9])?e\+\d\d")  # R writes 100000 as 1e+05, and never rounds it.


class Samples(NamedTuple):
    """Each row's ``FID`` and ``IID``, and whether it is known to be a male's."""

    ids: pd.MultiIndex
    males: Bools

    @classmethod
    def of(cls, individuals: list[str], families: list[str] | None = None) -> Samples:
        """Samples of unknown sex. Without a family ID, PLINK's is "0"."""
        levels = [families or ["0"] * len(individuals), individuals]
        ids = pd.MultiIndex.from_arrays(levels, names=["FID", "IID"])
        return cls(ids, np.zeros(len(ids), bool))


def _fam_columns(rows: list[Row]) -> dict[str, int]:
    width, (first, *_) = len(rows[0]), zip(*rows, strict=True)
    # After row numbers come two IDs. Without them the third column is a father, and mostly 0.
    shift = int(width > 6 and counts_up(list(first)) and all(row[2] != "0" for row in rows))
    places = {"family ID": 0, "sample ID": 1, "sex": 4}
    # With three or four columns it has lost its header, and one of them may be the sex.
    return {} if width in (3, 4) else {name: j + shift for name, j in places.items() if j < width}


def _sample_columns(rows: list[Row]) -> dict[str, int]:
    """Further columns may be anything, so they need a header."""
    return {1: {"sample ID": 0}, 2: {"sample ID": 0}, 3: {"family ID": 0, "sample ID": 1}}.get(
        len(rows[0]), {}
    )


def _bim_columns(rows: list[Row]) -> dict[str, int]:
    width = len(rows[0])
    shift = int(width == 7 and counts_up([row[0] for row in rows]))
    position = shift + (2 if width == 5 else 3)  # The centimorgans may be left out.
    places = {"position": position, "effect": position + 1, "other": position + 2}
    return {"chromosome": shift, "ID": shift + 1, **places} if width >= 5 else {}


def _sex(text: str) -> str:
    """A code in one spelling."""
    try:
        return f"{float(text):g}".upper()
    except ValueError:
        return text.upper()


def _has_a_sex(row: Mapping[str, str]) -> bool:
    return _sex(row.get("sex", "")) in _SEXES


_SAMPLE_NAMES = {
    "family ID": ("FID", "ID_1", "FAMILY_ID", "FAMID", "FAMILY", "FAM"),
    "sample ID": ("IID", "ID_2", "SAMPLE_ID", "INDIVIDUAL_ID", "ID"),
    "sex": ("SEX", "GENDER"),
}
_FAM = Layout(_SAMPLE_NAMES, "sample ID", _fam_columns, _has_a_sex)
_OXFORD = Layout(_SAMPLE_NAMES, "sample ID", _sample_columns, _has_a_sex)
_BIM = Layout(
    {
        "chromosome": ("CHROM", "CHR", "CHROMOSOME"),
        "ID": ("ID", "SNP", "RSID", "MARKER_ID", "SNP_ID", "VARIANT_ID", "SID", "NAME"),
        "position": ("BP", "POS", "POSITION", "BP_POSITION", "PHYSICAL_POS"),
        "effect": ("ALT", "A1", "ALLELE1", "ALLELE_1", "ALT1"),
        "other": ("REF", "A2", "ALLELE2", "ALLELE_2"),
    },
    "position",
    _bim_columns,
    lambda row: _NUMBER.fullmatch(row["position"]) is not None,
)


def _written_out(ids: list[str]) -> list[str]:
    """Numeric IDs, with those that R abbreviated in full again."""
    short = [j for j, name in enumerate(ids) if "e+" in name and _FROM_R.fullmatch(name)]
    for j in short:
        ids[j] = str(int(Decimal(ids[j])))
    return ids


def read_samples(path: Path, is_oxford: bool, expected: int | None = None) -> Samples:
    """Read a fam or psam file, or a BGEN's sample file with its `expected` number of samples."""
    columns = read_table(path, _OXFORD if is_oxford else _FAM).columns
    individuals = columns["sample ID"]
    # The line under a sample file's header gives the columns' types, and an ID's type is 0.
    has_types = individuals[0] in ("0", "D") and len(individuals) != expected
    top = int(is_oxford and (has_types or individuals.count(individuals[0]) > 1))
    families = [name or "0" for name in columns.get("family ID", [])[top:]]
    samples = Samples.of(_written_out(individuals[top:]), _written_out(families))
    if "sex" not in columns:
        return samples
    codes, sexes = pd.factorize(np.array(columns["sex"][top:], object))
    if odd := [sex for sex in sexes if _sex(sex) not in _SEXES]:
        warn(
            f"{path.name} gives {some(odd)} as a sex, which is taken as unknown. For the right "
            "counts on X and Y, write 1 for males and 2 for females."
        )
    return samples._replace(males=np.array([_sex(sex) in _MALE for sex in sexes], bool)[codes])


def _positions(table: Table) -> Ints:
    texts = table.columns["position"]
    try:
        return np.fromiter(map(int, texts), np.int64, len(texts))
    except (ValueError, OverflowError):
        return np.array([_position(table, row, text) for row, text in enumerate(texts)], np.int64)


def _position(table: Table, row: int, text: str) -> int:
    grouped = _GROUPED.fullmatch(text)
    # Both 100.000 and 100,000 could also be 100. Without further groups, only the comma is taken.
    if grouped and not (grouped[1] == "." and text.endswith(".000") and not grouped[2]):
        return int(text.replace(grouped[1], ""))
    plain = re.fullmatch(r"[-+]?\d+([.,]\d+)?([eE][-+]?\d\d?)?", text) and not grouped
    value = Decimal(text.replace(",", ".")) if plain else None
    if value is None or value != int(value) or abs(value) > 1 << 40:
        raise table.refuse(row, f"has the position {text!r}, which is not clearly a whole number")
    # A fixed number of digits, as in a spreadsheet's 1.23E+08, may have lost the last ones.
    if int(value.as_tuple().exponent) > 0 and not _FROM_R.fullmatch(text):
        raise table.refuse(row, f"has the position {text!r}, which may have been rounded")
    return int(value)


def read_variants(path: Path) -> pd.DataFrame:
    """Read a bim or pvar file. Several alternative alleles stay together, with commas between."""
    if path.suffix == ".zst":
        return _read_compressed(path)
    table = read_table(path, _BIM)
    if absent := [name for name in _BIM.names if name not in table.columns]:
        raise damaged(path, f"its header names no column for {' or '.join(absent)}")
    for name in ("chromosome", "effect", "other"):
        if "" in table.columns[name]:
            raise table.refuse(table.columns[name].index(""), "has an empty field")
    ids = [name or "." for name in table.columns["ID"]]
    # PLINK 1 writes an allele that it never saw as 0, and R reads a column of T's as TRUE.
    alleles = (
        pd.Series(table.columns[name], dtype=object).replace({"0": ".", "TRUE": "T"}).tolist()
        for name in ("effect", "other")
    )
    return variant_table(ids, table.columns["chromosome"], _positions(table), *alleles)


def _read_compressed(path: Path) -> pd.DataFrame:
    """Only plink2 writes these, so its own reader will do."""
    try:
        reader = require("pgenlib", "genotypes").PvarReader(os.fsencode(path))
    except RuntimeError as error:
        raise damaged(path, error) from error
    numbers, allele = range(reader.get_variant_ct()), reader.get_allele_code
    ids, chromosomes = (
        [get(j).decode() for j in numbers]
        for get in (reader.get_variant_id, reader.get_variant_chrom)
    )
    effect = [
        b",".join(allele(j, which) for which in range(1, reader.get_allele_ct(j))).decode()
        for j in numbers
    ]
    other, positions = (
        [allele(j, 0).decode() for j in numbers],
        map(reader.get_variant_pos, numbers),
    )
    return variant_table(ids, chromosomes, list(positions), effect, other)

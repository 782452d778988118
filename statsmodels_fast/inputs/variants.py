"""What a variant is: its position and its alleles, whatever it is called."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..messages import count, some, warn
from ..numerics.arrays import Bools, Ints

_PLINK_NUMBERS = {"23": "X", "24": "Y", "25": "XY", "26": "MT"}
_PAIRED_PARTS = ("XY", "PAR1", "PAR2")  # of X, which males have two copies of
# In no human genome build do the paired parts reach into this stretch, or MT so far.
_UNPAIRED, _LONGEST_MT = (3_000_000, 88_000_000), 20_000
TWO_COPIES, ONE_IN_MALES, ONLY_IN_MALES, ONE_COPY = range(4)
_RS_ID = r"rs\d+"
_UNSEEN = "."  # the allele that a cohort does not have, where a variant does not vary


def variant_table(
    ids: Any, chromosomes: Any, positions: Any, effect: Any, other: Any
) -> pd.DataFrame:
    """A row for each variant. One without an ID is named by its position and alleles."""
    columns = {"chromosome": chromosomes, "effect_allele": effect, "other_allele": other}
    table = pd.DataFrame({name: pd.Categorical(values) for name, values in columns.items()})
    table.insert(1, "position", np.asarray(positions, np.int64))
    labels = np.array(ids, dtype=object)
    if (unnamed := labels == ".").any():
        parts = table.loc[unnamed, ["chromosome", "position", "other_allele", "effect_allele"]]
        labels[unnamed] = [":".join(map(str, row)) for row in parts.itertuples(index=False)]
    return table.set_axis(pd.Index(labels.tolist()))


def _spelt(table: pd.DataFrame) -> tuple[pd.Index, Ints]:
    """The distinct chromosomes, without a prefix or leading zeros, and which each variant has."""
    given = pd.Categorical(table["chromosome"])
    names = given.categories.astype(str).str.upper().str.replace(r"^CHR|\.0$", "", regex=True)
    names = names.str.replace(r"^0+(?=\d)", "", regex=True).str.replace("^M$", "MT", regex=True)
    return names, given.codes.astype(np.intp)


def has_human_numbers(table: pd.DataFrame) -> bool:
    """Whether 23 to 26 can be PLINK's numbers for X, Y, XY and MT, and not further autosomes."""
    (names, codes), positions = _spelt(table), table["position"].to_numpy()
    if any(name.isdigit() and int(name) > 26 for name in names):
        return False
    if any(number in names and name in names for number, name in _PLINK_NUMBERS.items()):
        return False
    on_25, on_26 = (positions[(names == number)[codes]] for number in ("25", "26"))
    return not (
        ((on_25 > _UNPAIRED[0]) & (on_25 < _UNPAIRED[1])).any() or (on_26 > _LONGEST_MT).any()
    )


def _chromosomes(table: pd.DataFrame, is_human: bool, paired: str = "X") -> tuple[pd.Index, Ints]:
    """As `_spelt`, with one name for each chromosome. X's paired parts are called `paired`."""
    names, codes = _spelt(table)
    names = names.map(lambda name: _PLINK_NUMBERS.get(name, name)) if is_human else names
    return names.map(lambda name: paired if name in _PAIRED_PARTS else name), codes


def ploidies(table: pd.DataFrame) -> Ints:
    """For each variant, who has how many copies of it."""
    names, codes = _chromosomes(table, has_human_numbers(table), paired="XY")
    kinds = {"X": ONE_IN_MALES, "Y": ONLY_IN_MALES, "MT": ONE_COPY}
    return np.array([kinds.get(name, TWO_COPIES) for name in names], np.int8)[codes]


def _keys(table: pd.DataFrame, is_human: bool) -> tuple[Any, Any, Any]:
    """The locus and the two alleles, spelt in one way. Without a position the locus is the ID."""
    names, codes = _chromosomes(table, is_human)
    loci = names.to_numpy(object)[codes] + ":" + table["position"].astype(str).to_numpy(object)
    effect, other = (
        table[name].astype(str).str.upper().replace("0", _UNSEEN).to_numpy(object)
        for name in ("effect_allele", "other_allele")
    )
    return np.where(table["position"] > 0, loci, table.index), effect, other


def match_variants(
    available: pd.DataFrame, fitted: pd.DataFrame, wanted: Ints, may_lack: bool = False
) -> tuple[Ints, Bools]:
    """Where some fitted variants are in another file, and which it counts by the other allele.

    If the file `may_lack` some, those are at -1.
    """
    ours = fitted.iloc[wanted]
    if available.equals(fitted) and ((ours["position"] > 0).all() or fitted.index.is_unique):
        return wanted, np.zeros(len(wanted), bool)
    near = np.flatnonzero(available["position"].isin(ours["position"].unique()))
    is_human = has_human_numbers(available) and has_human_numbers(fitted)
    theirs = pd.MultiIndex.from_arrays(_keys(available.iloc[near], is_human))
    repeated, first = theirs.duplicated(keep=False), np.flatnonzero(~theirs.duplicated())
    loci, effect, other = _keys(ours, is_human)
    unseen = np.full(len(ours), _UNSEEN, object)
    found, flipped = np.full(len(ours), -1), np.zeros(len(ours), bool)
    for alleles, flips in (
        ((effect, other), False),
        ((other, effect), True),
        ((unseen, other), False),
        ((effect, unseen), False),
        ((unseen, effect), True),
        ((other, unseen), True),
    ):
        places = theirs[first].get_indexer(pd.MultiIndex.from_arrays([loci, *alleles]))
        new = (found < 0) & (places >= 0)
        found[new], flipped[new] = first[places[new]], flips
    if (found < 0).any() and may_lack:
        has = found >= 0
        if has.any():
            found[has], flipped[has] = match_variants(available, fitted, wanted[has])
        return found, flipped
    if (found < 0).any():
        raise ValueError(
            f"The new genotypes lack {count((found < 0).sum(), 'variant')}: "
            f"{some(ours.index[found < 0][:5], (found < 0).sum())}. Variants are matched by "
            "position and alleles. Use files of one genome build and strand, and fit to the "
            'variants that both have, or predict with impute="mean".'
        )
    if repeated[found].any():
        raise ValueError(
            f"Several of the new variants have the position and alleles of "
            f"{some(ours.index[repeated[found]])}. Give them distinct positions or IDs, or "
            "remove the duplicates."
        )
    is_indel = [
        len(a) != len(b) and _UNSEEN not in (a, b) for a, b in zip(effect, other, strict=True)
    ]
    swapped = flipped & np.array(is_indel, bool)
    _check_swapped_indels(ours.index[swapped], available.index[near[found[swapped]]])
    return near[found], flipped


def _check_swapped_indels(ours: pd.Index, theirs: pd.Index) -> None:
    """A/AT and AT/A are one variant counted both ways, or else an insertion and a deletion."""
    names = [index.astype(str) for index in (ours, theirs)]
    is_other = np.asarray(names[0] != names[1])
    if (
        has_ids := is_other & names[0].str.fullmatch(_RS_ID) & names[1].str.fullmatch(_RS_ID)
    ).any():
        raise ValueError(
            f"The new genotypes lack {some(ours[has_ids])}. At those positions they have "
            f"{some(theirs[has_ids])}, with the alleles swapped: an insertion where the model has "
            "a deletion, or the reverse. Fit to the variants that both files have."
        )
    if is_other.any():
        warn(
            f"The indels {some(ours[is_other])} have their alleles swapped in the new genotypes, "
            "and were flipped. That is wrong if one is an insertion and the other a deletion. Give "
            "each variant the same ID in both files to confirm it."
        )


def in_genome_order(table: pd.DataFrame) -> pd.DataFrame:
    """Variants by chromosome and position. The chromosomes become ordered, and spelt in one way."""
    names, own = _chromosomes(table, has_human_numbers(table))
    order = sorted(
        set(names), key=lambda n: (0, int(n), n) if n.isdigit() else (1, n not in ("X", "Y"), n)
    )
    codes, positions = pd.Index(order).get_indexer(names)[own], table["position"].to_numpy()
    table = table.assign(chromosome=pd.Categorical.from_codes(codes, order, ordered=True))
    keys = codes * (positions.max(initial=0) + 1) + positions
    return table if (np.diff(keys) >= 0).all() else table.iloc[np.argsort(keys, kind="stable")]

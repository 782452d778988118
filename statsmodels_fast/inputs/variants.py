"""What a variant is: its position and its alleles, whatever it is called."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..messages import count, some
from ..numerics.arrays import Bools, Ints

_CHROMOSOME_NAMES = {"23": "X", "24": "Y", "25": "XY", "26": "MT", "M": "MT"}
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


def _keys(table: pd.DataFrame) -> tuple[Any, Any, Any]:
    """The locus and the two alleles, spelt in one way. Without a position the locus is the ID."""
    chromosomes = table["chromosome"].astype(str).str.upper().str.removeprefix("CHR")
    loci = chromosomes.replace(_CHROMOSOME_NAMES) + ":" + table["position"].astype(str)
    effect, other = (
        table[name].astype(str).str.upper().replace("0", _UNSEEN).to_numpy(object)
        for name in ("effect_allele", "other_allele")
    )
    return np.where(table["position"] > 0, loci, table.index), effect, other


def match_variants(
    available: pd.DataFrame, fitted: pd.DataFrame, wanted: Ints
) -> tuple[Ints, Bools]:
    """Where some fitted variants are in another file, and which it counts by the other allele."""
    ours = fitted.iloc[wanted]
    if available.equals(fitted) and ((ours["position"] > 0).all() or fitted.index.is_unique):
        return wanted, np.zeros(len(wanted), bool)
    near = np.flatnonzero(available["position"].isin(ours["position"].unique()))
    theirs = pd.MultiIndex.from_arrays(_keys(available.iloc[near]))
    repeated, first = theirs.duplicated(keep=False), np.flatnonzero(~theirs.duplicated())
    loci, effect, other = _keys(ours)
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
    if (found < 0).any():
        raise ValueError(
            f"The new genotypes lack {count((found < 0).sum(), 'variant')}: "
            f"{some(ours.index[found < 0][:5], (found < 0).sum())}. Variants are matched by "
            "position and alleles. Use files of one genome build and strand, and fit to the "
            "variants that both have."
        )
    if repeated[found].any():
        raise ValueError(
            f"Several of the new variants have the position and alleles of "
            f"{some(ours.index[repeated[found]])}. Give them distinct positions or IDs, or "
            "remove the duplicates."
        )
    return near[found], flipped


def in_genome_order(table: pd.DataFrame) -> pd.DataFrame:
    """Variants by chromosome and position. The chromosomes become ordered, and spelt in one way."""
    given = pd.Categorical(table["chromosome"])
    names = given.categories.astype(str).str.upper().str.removeprefix("CHR")
    # PLINK's numbers for X, Y and MT are those of autosomes in a species that has more.
    if not any(name.isdigit() and int(name) > 26 for name in names):
        names = names.map(lambda name: _CHROMOSOME_NAMES.get(name, name))
    names = names.map(lambda name: "X" if name in ("XY", "PAR1", "PAR2") else name)
    order = sorted(
        set(names), key=lambda n: (0, int(n), n) if n.isdigit() else (1, n not in ("X", "Y"), n)
    )
    codes, positions = pd.Index(order).get_indexer(names)[given.codes], table["position"].to_numpy()
    table = table.assign(chromosome=pd.Categorical.from_codes(codes, order, ordered=True))
    keys = codes * (positions.max(initial=0) + 1) + positions
    return table if (np.diff(keys) >= 0).all() else table.iloc[np.argsort(keys, kind="stable")]

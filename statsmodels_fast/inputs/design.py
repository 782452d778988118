"""The design: the terms of a model, and the labels of their columns."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..messages import some
from ..numerics.arrays import Floats, Ints
from ..saving import Saved


@dataclass(frozen=True)
class Term:
    """Some neighbouring columns of a model, under one name."""

    name: Any
    labels: pd.Index


@dataclass(frozen=True)
class BlockTerm(Term, Saved, kind="block"):
    """A matrix, whose columns never pass through the formula parser.

    Attributes
    ----------
    named : bool
        Whether the labels came with the matrix; if not, new columns are matched by position.
    variants : DataFrame, optional
        For genotypes, the positions and alleles by which new columns are matched.
    """

    named: bool
    variants: pd.DataFrame | None = field(default=None, compare=False)

    @property
    def is_in_formula(self) -> bool:
        """Whether a formula named the block, as opposed to a dot or an argument."""
        return self.name not in (".", "exog", "adjust", "keep", "interact")


@dataclass(frozen=True)
class Design(Saved, kind="design"):
    """The terms of a model, and which of their columns it uses.

    Attributes
    ----------
    terms : tuple of Term
    blocks_in_factors : dict
        The blocks that factors read as variables, by name.
    picks : ndarray of int, optional
        The columns in use, in order; None for all.
    fills : ndarray, optional
        For each column in use, what stands for a missing value in a block.
    varying : tuple of int
        The columns whose effects change with time. Selecting columns makes them constant.
    kept : ndarray of int, optional
        The covariates that were always in the model, as positions among all columns.
    """

    terms: tuple[Term, ...]
    blocks_in_factors: dict[Any, BlockTerm] = field(default_factory=dict)
    picks: Ints | None = None
    fills: Floats | None = None
    varying: tuple[int, ...] = ()
    kept: Ints | None = None

    @property
    def edges(self) -> Ints:
        """Where each term's columns begin among all columns, and where the last ends."""
        return np.cumsum([0, *(len(term.labels) for term in self.terms)])

    @property
    def positions(self) -> Ints:
        """The columns in use."""
        return np.arange(self.edges[-1]) if self.picks is None else self.picks

    @property
    def labels(self) -> pd.Index:
        """The labels of the columns in use."""
        return self._all_labels if self.picks is None else self._all_labels[self.picks]

    @cached_property
    def _all_labels(self) -> pd.Index:
        first, *others = [term.labels for term in self.terms]
        return first.append(others) if others else first

    def select(self, columns: Ints, fills: Floats | None = None) -> Design:
        """Go on with some of the columns in use."""
        if fills is None and self.fills is not None:
            fills = self.fills[columns]
        picks = columns if self.picks is None else self.picks[columns]
        part = replace(self, picks=picks, fills=fills, varying=())
        vars(part)["_all_labels"] = self._all_labels
        return part

    def refuse_varying(self, tool: str) -> None:
        """Refuse varying effects, for a tool that has none."""
        if self.varying:
            names = some(self.labels[list(self.varying)])
            raise ValueError(
                f"{tool} takes every effect as constant, and {names} "
                "should vary. Only fit takes that, so leave varying out. To screen for effects "
                "that change with time, pass time_weight= to fast_sis."
            )

    def by_term(self) -> list[tuple[Term, Ints, Ints]]:
        """Each term in use, with its places among the columns in use and within itself."""
        positions, edges = self.positions, self.edges
        owners = np.searchsorted(edges, positions, side="right") - 1
        places = [(owner, np.flatnonzero(owners == owner)) for owner in np.unique(owners)]
        return [(self.terms[owner], at, positions[at] - edges[owner]) for owner, at in places]

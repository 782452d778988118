"""Making a model's columns from new data."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..inputs.containers import is_anndata, to_pandas
from ..inputs.design import BlockTerm, Design
from ..inputs.matrix import Matrix, as_matrix, frame_matrix, is_matrix, length_of, match_labels
from ..inputs.rows import Rows
from ..inputs.study import Facts, per_row, read_labels
from ..messages import count, quote, some, warn
from ..numerics.arrays import Floats, Ints, with_quiet_nans
from ..storage.source import Store
from ..survival.scan import filled
from .data import FormulaData, indicated_column, with_indicators
from .terms import CodedTerm

_NEW = "The new data"
_DO_WITHOUT = ' To predict without them, pass impute="mean".'
_CHUNK_ELEMENTS = 1 << 19


class _Piece(NamedTuple):
    """Where some of the model's columns are: `places` in the model, `positions` in the matrix.

    A column that the data lack has the position -1.
    """

    places: Ints
    matrix: Matrix
    rows: Ints | None
    positions: Ints


def _columns(matrix: Matrix, rows: Ints | None, positions: Ints) -> Floats:
    if (found := positions >= 0).all():
        return matrix.columns(rows, positions)
    values = np.full((len(matrix if rows is None else rows), len(positions)), np.nan)
    values[:, found] = matrix.columns(rows, positions[found])
    return values


class NewData:
    """New rows for a fitted model. Nothing is taken from the caller's scope or the training data.

    Attributes
    ----------
    rows : Rows
    absent : ndarray of bool
        The columns that the data lack, if they `may_lack` any. Their values are missing.
    """

    def __init__(
        self, design: Design, data: Any, transform: bool = True, may_lack: bool = False
    ) -> None:
        self._design, self._may_lack = design, may_lack
        # One of SciPy's formats is also a mapping.
        data = data.tocsc() if sparse.issparse(data) else to_pandas(data)
        data = _as_rows(data, design, transform)
        has_terms = any(isinstance(term, CodedTerm) for term in design.terms)
        has_fields = isinstance(data, np.ndarray) and data.dtype.names is not None
        is_table = isinstance(data, pd.DataFrame | Mapping) or is_anndata(data)
        self._table = FormulaData(data) if is_table or (has_fields and has_terms) else None
        self._anndata = data if is_anndata(data) else None
        if transform and self._table is not None:
            self._pieces = self._from_table()
        else:
            self._pieces = self._from_matrix(as_matrix(data, "exog"), transform)
        self.absent = np.zeros(len(design.positions), bool)
        for piece in self._pieces:
            self.absent[piece.places] = piece.positions < 0

    def raw_chunks(self) -> Iterator[tuple[Ints, Floats]]:
        """The columns in use as they come, some at a time, with their places."""
        step = max(_CHUNK_ELEMENTS // max(len(self.rows), 1), 16)
        for piece in self._pieces:
            for start in range(0, len(piece.places), step):
                places = piece.places[start : start + step]
                values = _columns(piece.matrix, piece.rows, piece.positions[start : start + step])
                values = with_quiet_nans(values)
                if (infinite := np.isinf(values).any(axis=0)).any():
                    names = some(self._design.labels[places[infinite]])
                    raise ValueError(f"The new data is infinite in {names}. Replace the values.")
                yield places, values

    @cached_property
    def _fills(self) -> Floats:
        """A model that imputed its blocks does so in new rows too."""
        design = self._design
        fills = np.full(len(design.positions), np.nan)
        for term, places, _ in design.by_term() if design.fills is not None else ():
            if isinstance(term, BlockTerm):
                fills[places] = np.asarray(design.fills)[places]
        return fills

    def _completed(self, places: Ints, values: Floats) -> Floats:
        return filled(values, self._fills[places], self._design.fills is not None)

    @cached_property
    def values(self) -> Floats:
        """The columns in use. A missing value is NaN, so there is one row out for each row in."""
        out = np.empty((len(self.rows), len(self._design.positions)))
        for places, values in self.raw_chunks():
            out[:, places] = self._completed(places, values)
        return out

    def combine(self, coefs: Floats, origin: Floats | None = None) -> Floats:
        """``(values - origin) @ coefs``, without ever holding all columns."""
        out = np.zeros((len(self.rows), *coefs.shape[1:]))
        for places, values in self.raw_chunks():
            values = self._completed(places, values)
            out += (values if origin is None else values - origin[places]) @ coefs[places]
        return out

    def _from_matrix(self, matrix: Matrix, transform: bool) -> list[_Piece]:
        self.rows, pieces = Rows.of({"exog": matrix}), []
        used = self._design.by_term() if matrix.variants is not None else []
        for term, places, own in used:
            if isinstance(term, BlockTerm) and term.variants is not None:
                counted, positions = matrix.counted_like(term.variants, own, self._may_lack)
                pieces.append(_Piece(places, counted, None, positions))
        if used and len(pieces) == len(used):
            return pieces
        positions = self._find_in(matrix, transform)
        return [_Piece(np.arange(len(positions)), matrix, None, positions)]

    def _match(self, available: pd.Index, labels: pd.Index, wanted: Ints, name: str) -> Ints:
        found = labels[wanted].isin(available) if self._may_lack else slice(None)
        positions = np.full(len(wanted), -1)
        positions[found] = match_labels(available, labels, wanted[found], name, _DO_WITHOUT)
        return positions

    def _find_in(self, matrix: Matrix, transform: bool) -> Ints:
        design = self._design
        positions, width = design.positions, matrix.shape[1]
        first = design.terms[0]
        named = matrix.labels is not None and getattr(first, "named", True)
        # As in statsmodels, columns that are ready come in order, unless their names say more.
        is_ready = not transform and width == len(positions)
        if is_ready and not (named and design.labels.isin(matrix.labels).any()):
            return np.arange(width)
        if named and matrix.labels is not None:
            everything = Design(design.terms).labels
            return self._match(matrix.labels, everything, positions, "exog")
        in_first = width == len(first.labels) and (positions < width).all()
        if width == design.edges[-1] or in_first:
            return positions
        if width == len(positions):
            return np.arange(width)
        raise ValueError(
            f"exog has {count(width, 'column')}, and the model was built on "
            f"{design.edges[-1]:,}. Give the same columns in the same order, or a DataFrame or "
            f"mapping that has {some([term.name for term in design.terms])}."
        )

    def _from_table(self) -> list[_Piece]:
        assert self._table is not None
        used = self._design.by_term()
        table, inner = self._table, self._design.blocks_in_factors
        factors = {
            factor.code: factor
            for term, _, _ in used
            if isinstance(term, CodedTerm)
            for factor in term.factors
            if not self._may_lack or all(n in inner or table.offers(n) for n in factor.variables)
        }
        names = dict.fromkeys(name for factor in factors.values() for name in factor.variables)
        variables = {n: per_row(self._table[n], quote(n)) for n in names if n not in inner}
        wanted = [(term, own) for term, _, own in used if isinstance(term, BlockTerm)]
        wanted += [(inner[n], np.arange(len(inner[n].labels))) for n in names if n in inner]
        found = [self._block(term, own) for term, own in wanted]

        inputs = self._table.row_template() | {quote(n): v for n, v in variables.items()}
        inputs |= {str(term.name): m for (term, _), (m, _) in zip(wanted, found, strict=True)}
        self.rows = rows = Rows.of(inputs or {"exog": _any_column(self._table)})
        blocks = [
            (matrix, rows.locate(matrix, str(term.name)), positions)
            for (term, _), (matrix, positions) in zip(wanted, found, strict=True)
        ]
        values: dict[Any, Any] = {n: rows.column(v, quote(n)) for n, v in variables.items()}
        for name in reversed([n for n in names if n in inner]):
            matrix, stored, positions = blocks.pop()
            values[name] = pd.DataFrame(
                _columns(matrix, stored, positions), rows.index, inner[name].labels
            )
        applied = {code: factor.apply(values, len(rows)) for code, factor in factors.items()}
        for factor in filter(attrgetter("reads_other_rows"), factors.values()):
            warn(
                f"The term {factor.name} depends on the other rows, so it means something else in "
                "new data. Compute it as a column, by a rule that comes from the fitted rows."
            )

        def coded(term: CodedTerm, own: Ints) -> tuple[Matrix, None, Ints]:
            if all(factor.code in applied for factor in term.factors):
                return Matrix(Store(term.columns(applied))), None, own
            return Matrix(Store(np.empty((len(rows), 0)))), None, np.full(len(own), -1)

        return [
            _Piece(places, *(coded(term, own) if isinstance(term, CodedTerm) else blocks.pop(0)))
            for term, places, own in used
        ]

    def _block(self, term: BlockTerm, wanted: Ints) -> tuple[Matrix, Ints]:
        """The matrix that holds a block's columns, and where the wanted ones are in it."""
        table = self._table
        assert table is not None
        is_flat = False
        if table.offers(term.name) and (table.flat is None or is_matrix(table[term.name])):
            value = table[term.name]
        elif self._anndata is not None and not all(map(table.offers, term.labels[wanted])):
            value = self._main_matrix(term)
        else:
            self._check_unshared(term, wanted)
            is_flat = isinstance(table.data, pd.DataFrame) and (
                table.flat is not None or isinstance(term.labels[0], tuple)
            )
            value = (
                with_indicators(table.data, term.labels[wanted])
                if is_flat
                else _gathered(table, term, wanted)
            )

        is_frame = isinstance(value, pd.DataFrame)
        if is_frame and (term.named or term.labels.isin(value.columns).all()):
            positions = self._match(value.columns.to_flat_index(), term.labels, wanted, _NEW)
            found = positions >= 0
            return frame_matrix(value, positions[found]), np.where(found, found.cumsum() - 1, -1)
        if is_flat and len(self._design.terms) > 1:
            raise ValueError(
                f"The block {term.name} had no column names, so pass it by itself in a mapping: "
                f'{{"{term.name}": matrix, ...}}.'
            )
        if not is_matrix(value) and len(term.labels) > 1:
            value = np.asanyarray(value)[None, :]
        matrix = as_matrix(value, str(term.name))
        if matrix.variants is not None and term.variants is not None:
            return matrix.counted_like(term.variants, wanted, self._may_lack)
        if matrix.labels is not None and term.named:
            return matrix, self._match(matrix.labels, term.labels, wanted, _NEW)
        if matrix.shape[1] != len(term.labels):
            raise ValueError(
                f"The new {term.name} has {count(matrix.shape[1], 'column')}, and the model was "
                f"built on {len(term.labels):,}. Give the same columns in the same order."
            )
        return matrix, wanted

    def _main_matrix(self, term: BlockTerm) -> Any:
        """An AnnData's X, for a block that it has under no other name."""
        if term.is_in_formula and any(getattr(self._anndata, "layers", ())):
            warn(
                f"The block {term.name} is read from X, and the AnnData has layers too. To be "
                f'sure, pass a mapping: {{**data.obs, "{term.name}": matrix}}.'
            )
        return self._anndata

    def _check_unshared(self, term: BlockTerm, wanted: Ints) -> None:
        """Two blocks, such as RNA and protein, may use one name for different columns."""
        blocks = [t for t in self._design.terms if isinstance(t, BlockTerm) and t.is_in_formula]
        for other in blocks if term.is_in_formula else ():
            shared = term.labels[wanted].intersection(other.labels)
            if other.name != term.name and len(shared):
                raise ValueError(
                    f"The blocks {term.name} and {other.name} both have {some(shared)}, so single "
                    "columns cannot stand for them. Pass each block under its name, in a mapping."
                )

    def strata_columns(self, facts: Facts) -> pd.DataFrame | None:
        """The columns that the model was stratified by, if the new data has them."""
        table, names = self._table, facts.strata_columns
        if table is None or not names or not all(map(table.offers, names)):
            return None
        return pd.concat([self.rows.column(table[name], quote(name)) for name in names], axis=1)

    def strata_labels(self, facts: Facts, given: Any) -> pd.Series | None:
        """Each new row's stratum in a stratified model, if it is given or is in the data."""
        assert facts.strata is not None
        given = self.strata_columns(facts) if given is None else given
        if np.isscalar(given) or (isinstance(given, tuple) and given in facts.strata):
            given = pd.Series([given] * len(self.rows), index=self.rows.index)
        return None if given is None else read_labels(self.rows, given, "strata")

    def strata(self, facts: Facts, given: Any) -> Ints:
        """Each new row's stratum as a number; -1 where it is missing."""
        if facts.strata is None:
            if given is not None:
                raise ValueError("The model has no strata, so leave strata= out.")
            return np.zeros(len(self.rows), np.intp)
        names = facts.strata_columns
        if (labels := self.strata_labels(facts, given)) is None:
            where = f"Add {some(names)} to the new data, or pass" if names else "Pass"
            raise ValueError(f"The curves depend on the stratum. {where} strata=.")
        codes = facts.strata.get_indexer(pd.Index(list(labels), tupleize_cols=False))
        unseen = labels[(codes < 0) & labels.notna().to_numpy()].unique()
        if len(unseen):
            raise ValueError(
                f"The model has no baseline for the strata {some(unseen)}. "
                f"Use one of {some(facts.strata, limit=10)}, or recalibrate to a new cohort."
            )
        return codes


def _gathered(table: FormulaData, term: BlockTerm, wanted: Ints) -> pd.DataFrame:
    """A block's columns from a mapping that has each of them by itself."""
    labels = term.labels[wanted]
    names: list[Any] = [
        *filter(table.offers, dict.fromkeys([*labels, *map(indicated_column, labels)]))
    ]
    if not names:
        raise ValueError(table.not_found(term.name))
    columns = {name: per_row(table[name], quote(name)) for name in names}
    rows = Rows.of(columns)
    return with_indicators(pd.DataFrame({n: rows.column(c, n) for n, c in columns.items()}), labels)


def _as_rows(data: Any, design: Design, transform: bool) -> Any:
    """Bring the short ways to write one row, or one column, into the form of a table."""
    if isinstance(data, pd.Series):
        is_column = design.edges[-1] == 1 and not data.index.isin(design.labels).any()
        is_row = data.index.inferred_type == "string" and not is_column
        if is_row or (not is_column and len(data) == design.edges[-1]):
            return data.to_frame().T.infer_objects()
        return data.to_frame(design.labels[0] if data.name is None else data.name)
    if isinstance(data, Mapping):
        lengths = [length_of(value) for value in data.values() if not np.isscalar(value)]
        wide = {t.name for t in design.terms if isinstance(t, BlockTerm) and len(t.labels) > 1}
        one_row = any(name in wide and not is_matrix(data[name]) for name in data)
        n = 1 if one_row or not lengths else lengths[0]
        return {name: [value] * n if np.isscalar(value) else value for name, value in data.items()}
    if isinstance(data, list) and data and isinstance(data[0], Mapping):
        return pd.DataFrame(data)
    if isinstance(data, list | tuple) or (isinstance(data, np.ndarray) and not data.dtype.names):
        array = np.asanyarray(data)
        width = design.edges[-1] if transform else len(design.positions)
        return array[None, :] if array.ndim == 1 and width > 1 else array
    return data


def _any_column(table: FormulaData) -> Any:
    """Something with the table's rows, for a model that reads none of its columns."""
    value = table[table.names[0]]
    return as_matrix(value, "exog") if is_matrix(value) else per_row(value, "exog")

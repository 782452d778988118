"""Summaries: statsmodels' classes, with significant digits and names that stay text."""

from __future__ import annotations

import copy
import csv
import io
import textwrap
from collections.abc import Callable, Mapping, Sequence
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

from ..inputs import options
from ..numerics.arrays import Floats
from .escaping import for_html, for_latex, for_spreadsheet

WIDTH = 78
_MOST_COEFS = 20
_PADDING = "padding: 0 .5em"
Pairs = Sequence[tuple[str, Any]]


class Name(str):
    """A cell that comes from the user's labels, and so must never be read as a number."""


def number(value: float) -> str:
    """Four significant digits. Additive hazards are often too small for fixed decimals."""
    if np.isfinite(value) and 1e3 <= abs(value) < 1e6:
        return f"{value:.0f}"
    return "0" if value == 0 else f"{value:#.4g}"


def probability(value: float) -> str:
    """Three decimals, or two significant digits below 0.001."""
    if value < 1e-300:
        return "<1e-300"
    return f"{value:.1e}" if value < 1e-3 else f"{value:.3f}"


def statistic(value: float) -> str:
    """Three decimals, for z values and the like."""
    return f"{value:.3f}"


def text(value: Any) -> str:
    """A string, a count or a number, as a cell."""
    if isinstance(value, str):
        return value
    return f"{value:,}" if isinstance(value, int | np.integer) else number(value)


def _label(value: Any) -> str:
    return Name(value) if isinstance(value, str) else str(value)


class SummaryTable(SimpleTable):
    """A table of text cells that is escaped for each format."""

    def __init__(
        self,
        cells: list[list[str]],
        headers: list[str] | None,
        aligns: str,
        title: str = "",
        width: int = WIDTH,
    ) -> None:
        self._cells, self._headers, self._aligns = cells, headers, aligns
        rows = ([headers] if headers else []) + cells
        widths = [max(len(row[i]) for row in rows) + (i > 0) for i in range(len(aligns))]
        needed = sum(widths) + len(aligns) - 1
        self.width, spare = max(width, needed), max(width - needed, 0)
        stretched = [i for i, align in enumerate(aligns) if align == "r"]
        for place, column in enumerate(stretched):
            widths[column] += spare // len(stretched) + (place < spare % len(stretched))
        self._widths = widths
        super().__init__(
            [row[1:] for row in cells],
            headers[1:] if headers else None,
            [row[0] for row in cells],
            title,
            txt_fmt={
                "colwidths": widths,
                "data_aligns": aligns[1:],
                "header_align": "r",
                "table_dec_below": "=",
            },
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._cells, self._headers, self._aligns, self.title, self.width)

    def widened(self, width: int) -> SummaryTable:
        """The table stretched, so that stacked tables line up."""
        if width == self.width:
            return self
        return SummaryTable(self._cells, self._headers, self._aligns, self.title, width)

    def as_text(self, **options: Any) -> str:
        """The table as plain text."""
        if options:
            return super().as_text(**options)

        def line(row: list[str]) -> str:
            columns = zip(row, self._aligns, self._widths, strict=True)
            cells = (c.ljust(n) if side == "l" else c.rjust(n) for c, side, n in columns)
            return " ".join(cells).rstrip()

        lines = [self.title.center(self.width).rstrip()] if self.title else []
        lines += [
            "=" * self.width,
            *([line(self._headers), "-" * self.width] if self._headers else []),
        ]
        return "\n".join([*lines, *map(line, self._cells), "=" * self.width])

    def as_html(self, **options: Any) -> str:
        """The table as HTML."""

        def line(row: list[str], heads: Callable[[int], bool]) -> str:
            tags = ["th" if heads(i) else "td" for i in range(len(row))]
            sides = [{"l": "left", "r": "right"}[align] for align in self._aligns]
            cells = (
                f'<{tag} style="{_PADDING}; text-align: {side}">{for_html(cell.strip())}</{tag}>'
                for tag, side, cell in zip(tags, sides, row, strict=True)
            )
            return f"<tr>{''.join(cells)}</tr>"

        lines = ['<table class="simpletable">']
        lines += [f"<caption>{for_html(self.title)}</caption>"] if self.title else []
        lines += [line(self._headers, lambda i: True)] if self._headers else []
        lines += [line(row, lambda i: self._aligns[i] == "l") for row in self._cells]
        return "\n".join([*lines, "</table>"])

    def as_latex_tabular(self, center: bool = True, **options: Any) -> str:
        """The table as LaTeX, for use with the booktabs package."""

        def line(row: list[str]) -> str:
            return " & ".join(for_latex(cell.strip()) for cell in row) + r" \\"

        lines = [rf"\begin{{tabular}}{{{self._aligns}}}"]
        if self.title:
            lines.append(rf"\multicolumn{{{len(self._aligns)}}}{{c}}{{{for_latex(self.title)}}} \\")
        lines += [r"\toprule", *([line(self._headers), r"\midrule"] if self._headers else [])]
        lines += [*map(line, self._cells), r"\bottomrule", r"\end{tabular}"]
        return "\n".join([r"\begin{center}", *lines, r"\end{center}"] if center else lines)

    def as_csv(self, **options: Any) -> str:
        """The table as CSV."""
        rows = ([[self.title]] if self.title else []) + ([self._headers] if self._headers else [])
        return _csv(rows + self._cells)


def _csv(rows: Sequence[Sequence[str]]) -> str:
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(
        [for_spreadsheet(cell) if isinstance(cell, Name) else cell.strip() for cell in row]
        for row in rows
    )
    return buffer.getvalue().removesuffix("\n")


def frame_table(frame: pd.DataFrame, formats: Mapping[str, Callable[[Any], str]]) -> SummaryTable:
    """A table with a row for each label. Columns without a format get four significant digits."""
    columns = [list(map(formats.get(name, text), frame[name])) for name in frame.columns]
    cells = [[_label(label), *row] for label, *row in zip(frame.index, *columns, strict=True)]
    return SummaryTable(cells, ["", *frame.columns], "l" + "r" * frame.shape[1])


def largest_coefs(
    params: pd.Series, spreads: Floats, top: int = _MOST_COEFS
) -> tuple[pd.DataFrame, list[str]]:
    """The nonzero coefficients that are largest per standard deviation, and a note on the rest."""
    per_spread = params.to_numpy() * spreads
    number = np.count_nonzero(per_spread)
    order = np.argsort(-np.abs(per_spread), kind="stable")[: min(top, number)]
    table = params.iloc[order].to_frame("coef").assign(**{"coef per SD": per_spread[order]})
    note = f"These are the largest {top} of {number:,} coefficients. All are in params."
    return table, [note] if number > top else []


def per_person_time(table: pd.DataFrame, per: float) -> pd.DataFrame:
    """A table with its coefficients and their limits as events per so much person-time."""
    rates = [name for name in table if name.startswith(("coef", "[")) or name.endswith("]")]
    return table.assign(**(table[rates] * options.number(per, "per", 0)))


def estimate_table(frame: pd.DataFrame) -> SummaryTable:
    """A table of estimates, as `estimate_frame` lays them out."""
    tests = {"z": statistic, "t": statistic, "P>|z|": probability, "P>|t|": probability}
    return frame_table(frame, tests)


def estimate_frame(
    labels: Any, estimates: Sequence[Any], intervals: Any, alpha: float, symbol: str = "z"
) -> pd.DataFrame:
    """Coefficients, standard errors, statistics, p-values and intervals, side by side."""
    names = ["coef", "std err", symbol, f"P>|{symbol}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    columns = [np.ravel(column) for column in (*estimates, *np.asarray(intervals).T)]
    return pd.DataFrame(dict(zip(names, columns, strict=True)), index=labels)


class Summary(summary.Summary):
    """A heading in two columns, tables and notes; in text, HTML, LaTeX or CSV."""

    def __init__(
        self,
        title: str,
        left: Pairs,
        right: Pairs,
        tables: Sequence[SummaryTable],
        notes: Sequence[str],
    ) -> None:
        super().__init__()
        height = max(len(left), len(right))
        sides = [
            [[f"{pad}{key}:", text(value)] for key, value in side]
            + [["", ""]] * (height - len(side))
            for side, pad in ((left, ""), (right, "  "))
        ]
        heading = [first + second for first, second in zip(*sides, strict=True)]
        stacked = [SummaryTable(heading, None, "lrlr", title), *tables]
        self.tables = [table.widened(max(t.width for t in stacked)) for table in stacked]
        self.extra_txt = "\n".join(notes) or None

    def _notes(self) -> list[str]:
        return self.extra_txt.split("\n") if self.extra_txt else []

    def as_text(self) -> str:
        """The summary as plain text."""
        *others, last = [table.as_text() for table in self.tables]
        notes = [textwrap.fill(note, WIDTH, break_on_hyphens=False) for note in self._notes()]
        return "\n".join([*(other.rpartition("\n")[0] for other in others), last, *notes])

    def as_html(self) -> str:
        """The summary as HTML."""
        notes = [f"<p>{for_html(note)}</p>" for note in self._notes()]
        return "\n".join([table.as_html() for table in self.tables] + notes)

    def as_latex(self) -> str:
        """The summary as LaTeX, for use with the booktabs package."""
        tables = [table.as_latex_tabular() for table in self.tables]
        return "\n\n".join(tables + [for_latex(note) for note in self._notes()])

    def as_csv(self) -> str:
        """The summary as CSV. A name such as SEPT2 gets an apostrophe, so that it stays text."""
        notes = [_csv([[Name(note)]]) for note in self._notes()]
        return "\n".join([table.as_csv() for table in self.tables] + notes)


class Summary2(summary2.Summary):
    """statsmodels' second kind of summary, with names escaped."""

    def _with_text(self, change: Callable[[str], str]) -> Summary2:
        def cell(value: Any) -> Any:
            return value if isinstance(value, Number) else change(str(value))

        changed = copy.copy(self)
        changed.tables = [
            table.map(cell).set_axis([cell(label) for label in table.index]).rename(columns=cell)
            for table in self.tables
        ]
        changed.extra_txt = [change(note) for note in self.extra_txt]
        return changed

    def as_html(self) -> str:
        """The summary as HTML."""
        return summary2.Summary.as_html(self._with_text(for_html))

    def as_latex(self, label: str = "") -> str:
        """The summary as LaTeX."""
        tables = []
        for frame, settings in zip(self.tables, self.settings, strict=True):
            shown = frame.map(
                lambda x, s=settings: x if isinstance(x, str) else s["float_format"] % x
            )
            shown = shown.reset_index(names="") if settings["index"] else shown
            cells = [list(map(str, row)) for row in shown.to_numpy()]
            headers = list(map(str, shown.columns)) if settings["header"] else None
            aligns = "l" + "r" * (shown.shape[1] - 1)
            tables.append(SummaryTable(cells, headers, aligns).as_latex_tabular())
        caption = rf"\caption{{{for_latex(self.title or '')}}}"
        lines = [r"\begin{table}", caption, rf"\label{{{label}}}", *tables, r"\end{table}"]
        return "\n".join([*lines, *(for_latex(note) + "\n" for note in self.extra_txt)])

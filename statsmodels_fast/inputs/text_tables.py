"""Reading a table of samples or variants, however an editor, R or a spreadsheet has saved it.

A row that is skipped or added moves every later ID to the wrong person. So only lines at the top
may be passed over, any other line that does not fit is an error, and the caller must compare the
number of rows with the genotypes' own.
"""

from __future__ import annotations

import codecs
import csv
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..messages import count
from ..numerics.arrays import Ints
from ..storage.genotype_files import damaged

_HEAD = 200  # lines that decide how the whole file is read
_WIDE = 5  # A separator that gives this many columns is no accident.
_BLANK = " \t\r\n\xa0\x1a\ufeff"
Row = list[str]


@dataclass(frozen=True)
class Layout:
    """What one kind of table holds.

    Attributes
    ----------
    names : mapping
        For each column that is wanted, the names that a header may give it, in capitals.
    key : str
        The column that every header names, and no row leaves empty.
    by_position : callable
        Takes some rows of a file without a header, and says where the wanted columns are.
    is_typical : callable
        Whether a row, as a mapping of the wanted columns, has values of the usual kinds.
    """

    names: Mapping[str, tuple[str, ...]]
    key: str
    by_position: Callable[[list[Row]], dict[str, int]]
    is_typical: Callable[[Mapping[str, str]], bool]


class Table(NamedTuple):
    """The wanted columns that a file has, as text, and the line that each row is on."""

    path: Path
    columns: dict[str, list[str]]
    lines: Ints

    def refuse(self, row: int, problem: str) -> ValueError:
        """The error for one row."""
        return _bad_line(self.path, int(self.lines[row]), problem)


def _bad_line(path: Path, number: int, problem: str) -> ValueError:
    return ValueError(
        f"{path} is cut short or damaged: line {number:,} {problem}. Correct or remove that line, "
        "or export the whole set again."
    )


def read_table(path: Path, layout: Layout) -> Table:
    """Read a table in any of the usual encodings."""
    with path.open("rb") as file:
        start = file.read(400)
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encodings = ["utf-32"]
    elif start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif start.count(0) > len(start) / 3:
        encodings = ["utf-16-be" if start[0] == 0 else "utf-16-le"]
    else:
        encodings = ["utf-8-sig", "cp1252", "latin-1"]
    for encoding in encodings:
        try:
            with path.open(encoding=encoding) as text:
                return _parse(path, text, layout)
        except UnicodeError:
            continue
    raise damaged(path, f"it begins as {encodings[0].upper()} text, and does not go on so")


def _splitter(separator: str | None) -> Callable[[str], Row]:
    """What cuts a line into fields. None stands for any white space."""

    def split(line: str) -> Row:
        if '"' not in line:
            return line.split() if separator is None else [f.strip() for f in line.split(separator)]
        line = " ".join(line.split()) if separator is None else line
        fields = next(csv.reader([line], delimiter=separator or " ", skipinitialspace=True))
        return [field.strip() for field in fields]

    return split


def _choose_splitter(lines: list[str]) -> tuple[Callable[[str], Row], int]:
    """The way to cut the lines, and the number of fields that it gives most of them."""
    ways = []
    for separator in ("\t", ";", ",", "|", None):
        split = _splitter(separator)
        rows = [split(line) for line in lines]
        # Of widths that are equally common, the last row's wins, since titles come first.
        width = Counter(map(len, reversed(rows))).most_common(1)[0][0]
        # Annotations can hold any separator, but then the first field has several columns in it.
        if len(rows[-1][0].split()) < 3:
            ways.append((split, width))
    return next((way for way in ways if way[1] >= _WIDE), max(ways, key=lambda way: way[1]))


def _content(text: Iterable[str]) -> Iterator[tuple[int, str]]:
    """The numbered lines, but for the blank ones and a spreadsheet's empty rows."""
    for number, line in enumerate(text, 1):
        if line.strip(_BLANK + ',;"') and not line.startswith("##"):
            yield number, line.strip(_BLANK.replace("\t", ""))


def _header_names(fields: Row) -> Row:
    fields = fields[1:] if fields[0] == "#" else fields
    return ["_".join(field.lstrip("#").upper().replace(".", " ").split()) for field in fields]


def _is_comment(line: str) -> bool:
    return line.lstrip('" \t').startswith("#")


def _parse(path: Path, text: Iterable[str], layout: Layout) -> Table:
    lines = _content(text)
    head = list(islice(lines, _HEAD))
    plain = [line for _, line in head if not _is_comment(line)]
    if not plain:
        raise damaged(path, "it has no rows")
    split, width = _choose_splitter(plain)
    sample = [row for row in map(split, plain) if len(row) == width]
    places, start, header = _find_columns(path, head, split, sample, layout)

    def is_data(row: Row) -> bool:
        return len(row) == width and bool(row[places[layout.key]])

    def is_typical(row: Row) -> bool:
        return is_data(row) and layout.is_typical({name: row[j] for name, j in places.items()})

    # A title may have as many words as a row has columns. Then only its values give it away.
    fits = is_typical if sum(map(is_typical, sample[-20:])) > len(sample[-20:]) / 2 else is_data
    numbering = list(map(str, range(width)))  # pandas names columns so
    while start < len(head) and (
        not (is_data if header else fits)(row := split(head[start][1]))
        or row in (numbering, ["", *numbering[:-1]])
    ):
        start += 1

    columns: dict[str, list[str]] = {name: [] for name in places}
    numbers, wanted = [], [(columns[name].append, j) for name, j in places.items()]
    for number, line in chain(head[start:], lines):
        if line == header or ("#" in line and _is_comment(line)):
            continue
        row = split(line)
        if len(row) != width and (len(row) < width or any(row[width:])):
            raise _bad_line(
                path, number, f"has {count(len(row), 'field')}, and most lines have {width}"
            )
        if not row[places[layout.key]]:
            raise _bad_line(path, number, f"has no {layout.key}")
        numbers.append(number)
        for append, j in wanted:
            append(row[j])
    if not numbers:
        raise damaged(path, "it has no rows")
    return Table(path, columns, np.array(numbers))


def _find_columns(
    path: Path,
    head: list[tuple[int, str]],
    split: Callable[[str], Row],
    sample: list[Row],
    layout: Layout,
) -> tuple[dict[str, int], int, str | None]:
    """Where the wanted columns are; and if a header says so, the place after it, and its line."""
    width = len(sample[0])
    for place, (number, line) in enumerate(head):
        names = _header_names(split(line))
        if len(names) == 1:  # A header that was typed in may have spaces where the rows have tabs.
            names = _header_names(line.split())
        if not set(names) & set(layout.names[layout.key]):
            continue
        while len(names) > width and not names[-1]:
            names.pop()
        # R writes row names without a name of their own.
        shift = int(len(names) == width - 1 and counts_up([row[0] for row in sample]))
        if len(names) + shift != width:
            if line.startswith(("#IID", "#FID", "#CHROM")):
                raise _bad_line(
                    path, number, f"names {len(names)} columns, and the rows have {width}"
                )
            continue  # a title that happens to have the word
        places = {
            column: names.index(found) + shift
            for column, known in layout.names.items()
            if (found := next((name for name in known if name in names), None))
        }
        return places, place + 1, line
    margin = next((j for j in range(width) if any(row[j] for row in sample[-20:])), 0)
    places = layout.by_position([row[margin:] for row in sample[-20:]])
    if layout.key not in places:
        raise damaged(path, f"it has {count(width - margin, 'column')}, and no header to name them")
    return {name: j + margin for name, j in places.items()}, 0, None


def counts_up(values: list[str]) -> bool:
    """Whether a column could be row numbers, even with some rows filtered out."""
    numbers = [int(value) for value in values if value.isdecimal()]
    return len(numbers) >= len(values) - 1 and bool((np.diff(numbers) > 0).all())

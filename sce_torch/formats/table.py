"""Text tables of a density, as programs, spreadsheets and people save them."""

import csv
import re
import unicodedata
from dataclasses import dataclass

import numpy as np

from sce_torch import limits
from sce_torch.arrays import Array
from sce_torch.errors import InputError
from sce_torch.formats.numbers import number
from sce_torch.formats.table_rows import Row, body, counts_rows
from sce_torch.formats.table_units import coordinate_unit, label_unit, value_unit

_COMMENT = re.compile(r"#(?!DIV/0!|N/A|NUM!|REF!|VALUE!|NAME\?)|[!%@](?![,;\t])|//")  # not error cells
_SEPARATORS = (";", "\t", "|", None, ",")  # None: any white space
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}(?:([.,' ])[0-9]{3})(?:\1[0-9]{3})*(?!\1)[.,][0-9]+")
_COORDINATE = re.compile(r"([rxz]|radius|distance|position)(?![a-z0-9^*]|\W*rho|\s*=\s*[0-9])")
_DENSITY = re.compile(r"(rho|n|dens|density|(electron|total)[ _]density)(_?tot(al)?)?\s*($|[(\[/])")
_SHELL = re.compile(r"4\W*pi|r\W{0,2}2|radial[ _](distribution|probability)|\brdf|shell|\b[dp]\(r\)")
_LINE = re.compile(r"\(x\)|\b1-?d\b|\bline\b|\bwire\b")


@dataclass(frozen=True)
class Table:
    coordinate: Array
    values: Array
    says: str | None  # "shell" or "line", where the header suggests it
    unit: str | None  # of the coordinate, where the header names it
    value_unit: str | None  # the length in the density's unit, likewise
    doubt: str  # what the header says instead of one unit, or ""


def _cells(line: str, separator: str | None) -> list[str]:
    if separator is None:
        cells = line.split()
    elif '"' in line and len(line) < 10_000:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _value(cell: str) -> float | None:
    if (value := number(cell.replace(",", "."))) is None and (grouped := _GROUPED.fullmatch(cell)):
        return number(cell.replace(grouped[1], "").replace(",", "."))
    return value


def _separator(lines: list[str], name: str) -> str | None:
    """The one that makes the most and purest rows of numbers. A comma, maybe a decimal mark, comes last."""

    def score(separator: str | None) -> tuple[int, int]:
        rows = [[_value(cell) for cell in _cells(line, separator)] for line in sample]
        words = [row.count(None) for row in rows if len(row) - row.count(None) >= 2]
        return len(words), -sum(words)

    sample = [line for line in lines[:: 1 + len(lines) // 200] if line]
    best = max(_SEPARATORS, key=score)
    if not score(best)[0]:
        raise InputError(
            f"{name} is not a density file: it is no Molden, fchk, wfn, wfx, mwfn, mkl, PySCF chk, cube "
            "or Slater file, and has no two columns of numbers."
        )
    return best


def _plain(text: str) -> str:
    text = unicodedata.normalize("NFKC", text).lower()
    return text.replace("\u03c1", "rho").replace("\u03c0", "pi")


def _names(header: list[str], separator: str | None, width: int) -> list[str]:
    """The columns' names, from the last line of the header that has one for each."""
    for line in reversed(header[-3:]):
        line = _plain(line).lstrip("#!%@/ ")
        glued = re.sub(r"\s+(?=[(\[])", "", line)  # "r (bohr)" is one name
        for names in (_cells(line, separator), _cells(glued, None), re.split(r"\s{2,}|,", line.strip())):
            if (
                len(names) == width
                and "=" not in names
                and any(_COORDINATE.match(n) or _DENSITY.match(n) for n in names)
            ):
                return [name.strip() for name in names]
    return [""] * width


def _with_units(names: list[str], line: str, separator: str | None) -> list[str]:
    """Origin and spreadsheets put the units in a row of their own, below the names."""
    cells = _cells(_plain(line).lstrip("#!%@/ "), separator)
    if len(cells) != len(names) or not any(names) or any(map(label_unit, names)):
        return names
    return [f"{name} ({cell})" if label_unit(f"({cell})") else name for name, cell in zip(names, cells)]


@dataclass(frozen=True)
class Sheet:
    """All columns of a text table. They are counted from 0 here, and from 1 in options and messages."""

    name: str
    cells: Array  # (rows, columns); NaN where a cell holds no number
    lines: list[tuple[int, str]]  # each row's line number and text
    names: list[str]  # of the columns; "" where the header gives none
    header: str
    remark: str  # on rows of numbers that were left out, or ""

    def table(self, x: int, y: int) -> Table:
        """With the coordinate in column x and the density in column y."""
        if (faulty := np.isnan(self.cells[:, [x, y]]).any(1)).any():
            line, text = self.lines[faulty.argmax()]
            raise InputError(
                f"Line {line} of {self.name} should hold {len(self.names)} finite numbers, "
                f"not {text.strip()[:60]!r}."
            )
        alone = len(self.names) - counts_rows(self.cells[:, 0]) * (0 not in (x, y)) == 2
        label = self.header if alone else self.names[y]
        says = "shell" if _SHELL.search(label) else "line" if _LINE.search(label) else None
        unit, doubt = coordinate_unit(self.names[x], self.header, self.name)
        per = value_unit(self.names[y], self.header)
        return Table(self.cells[:, x], self.cells[:, y], says, unit, per, doubt)

    def _letters(self) -> list[str]:
        return ["" if label[1:2].isalpha() else label[:1] for label in self.names]

    def lists_space(self) -> bool:
        return {"x", "y", "z"} <= set(self._letters())

    def plane_names(self) -> tuple[int, int] | None:
        """The columns that the header names x and y."""
        letters = self._letters()
        return (letters.index("x"), letters.index("y")) if {"x", "y"} <= set(letters) else None

    def densities_beside(self, coordinates: tuple[int, ...]) -> list[int]:
        """The other columns that may be the density."""
        others = [k for k in range(len(self.names)) if k not in coordinates]
        others = [k for k in others if not counts_rows(self.cells[:, k])] or others
        return [k for k in others if _DENSITY.match(self.names[k])] or others

    def _coordinates(self, column: int | None) -> list[int]:
        free = [k for k in range(len(self.names)) if k != column]
        named = [k for k in free if _COORDINATE.match(self.names[k]) and not _SHELL.search(self.names[k])]
        if named or len(self.names) == 2 or not counts_rows(self.cells[:, free[0]]):
            return (named or free)[:1]
        # Whole numbers in even steps are row numbers, if another column can be the coordinate.
        steps = {k: np.diff(self.cells[:, k]) for k in free[1:] if not _DENSITY.match(self.names[k])}
        ordered = [k for k, step in steps.items() if (step[step == step] >= 0).all() or (step < 0).all()]
        return [*ordered[:1], free[0]]

    def pairs(self, coordinate: int | None, column: int | None) -> list[tuple[int, int]]:
        """The columns (x, y) that may be the coordinate and the density, the likeliest first.

        The arguments are the user's choices, counted from 1.
        """
        width = len(self.names)
        if self.lists_space():
            raise InputError(
                f"{self.name} lists points in 3D: a table holds rho(r), rho(x) or rho(x, y); for a grid in "
                "3D, use a cube."
            )
        for option, value in ("coordinate", coordinate), ("column", column):
            if value is not None and value > width:
                raise InputError(f"density.{option}={value} cannot be: {self.name} has {width} columns.")
        if column is not None and (column == coordinate or (not coordinate and column - 1 == self._first())):
            raise InputError(
                f"density.column={column} cannot be the density: it is the coordinate of {self.name}. "
                "Name another coordinate with density.coordinate=K."
            )
        pairs = []
        for x in [coordinate - 1] if coordinate else self._coordinates(column - 1 if column else None):
            pairs += [(x, y) for y in ([column - 1] if column else self.densities_beside((x,)))]
        return pairs

    def _first(self) -> int:
        """The column that is the coordinate, whichever is the density."""
        return self._coordinates(None)[-1]


def parse_sheet(text: str, name: str) -> Sheet:
    """Text, with numbers or without, may stand above and below the rows, but not among them."""
    if len(text) > limits.TABLE_BYTES or text.count("\n") > 2 * limits.TABLE_ROWS:
        raise InputError(f"{name} is above the limit for a table, {limits.TABLE_ROWS:,} rows.")
    lines = text.replace("\u00a0", " ").replace("\u202f", " ").replace("\u200b", "").split("\n")
    bare = [_COMMENT.split(line, maxsplit=1)[0].rstrip() for line in lines]
    separator = _separator(bare, name)
    rows: dict[int, Row] = {}
    for k, line in enumerate(bare):
        if cells := _cells(line, separator):
            rows[k] = [_value(cell) for cell in cells]
    kept, width, dropped = body(rows, bare, lambda end, width: any(_names(lines[:end], separator, width)))
    table = np.array([rows[k] if len(rows[k]) == width else [None] * width for k in kept], dtype=float)
    header = [line for line in lines[: kept[0]] if line.strip(" \t,;|-=")]
    names = _names(header, separator, width)
    if not any(names) and width > 2 and counts_rows(table[:, 0]):  # row numbers often have no name
        names = ["", *_names(header, separator, width - 1)]
    if header and not any(_names(header[-1:], separator, width)):
        names = _with_units(names, header[-1], separator)
    remark = ""
    if dropped:
        remark = (
            f"Lines {kept[0] + 1} to {kept[-1] + 1} of {name} are read as the table; the numbers on line "
            f"{dropped[0] + 1} do not continue it, and are left out."
        )
    return Sheet(name, table, [(k + 1, lines[k]) for k in kept], names, _plain(" ".join(header)), remark)

"""The columns of a text table: their names, their units, and which may be the density."""

import re
import unicodedata
from dataclasses import dataclass

import numpy as np

from sce_torch import limits
from sce_torch.arrays import Array
from sce_torch.errors import InputError
from sce_torch.formats.numbers import LENGTHS
from sce_torch.formats.table_rows import (
    Row,
    body,
    cell_value,
    counts_rows,
    find_separator,
    split_cells,
)

_NANOMETRES = {"fm": 1e-6, "um": 1e3, "mm": 1e6, "cm": 1e7, "m": 1e9}
TABLE_LENGTHS = LENGTHS | {name: size * LENGTHS["nm"] for name, size in _NANOMETRES.items()}  # in bohr

# Headers are searched in lower case.
_METRE = "met(?:er|re)s?"
_NAMES = {  # that mean a unit wherever they stand
    "bohr": r"bohr|(?<![a-z])a\.?u(?![a-z])|(?<![a-z])a_?0(?![0-9a-z])",
    "angstrom": r"angstr|(?<![a-z])angs?(?![a-z])|å|[(\[]\s*(?:[e1]\s*/\s*)?aa?(?![a-z0-9_.])",
    "nm": rf"(?<![a-z])nm(?![a-z])|nano{_METRE}",
    "pm": rf"(?<![a-z\\])pm(?![a-z0-9])|/\s*pm[23]|pico{_METRE}",
}
_SYMBOLS = {  # that do so only in a column's name, or after "in"
    "fm": rf"fm|femto{_METRE}",
    "um": rf"[u\u03bc]m|microns?|micro{_METRE}",
    "mm": rf"mm|milli{_METRE}",
    "cm": rf"cm|centi{_METRE}",
    "m": rf"m|{_METRE}",
}
_LENGTH_WORD = r"[rxyz]|radius|radii|lengths?|distances?|positions?|coordinates?|grid"
_DENSITY_WORD = r"(?:rho|n|density)(?:\([rxy, ]+\))?"
_TIME = re.compile(r"[0-9]:[0-9]{2}\s*pm")
_VALUE = re.compile(rf"[0-9]\s*(nm|pm|nano{_METRE}|pico{_METRE})(?![a-z])")  # "a dot of 20 nm"
_COMMENT = re.compile(r"#(?!DIV/0!|N/A|NUM!|REF!|VALUE!|NAME\?)|[!%@](?![,;\t])|//")  # not error cells
_COORDINATE = re.compile(r"([rxz]|radius|distance|position)(?![a-z0-9^*]|\W*rho|\s*=\s*[0-9])")
_DENSITY = re.compile(r"(rho|n|dens|density|(electron|total)[ _]density)(_?tot(al)?)?\s*($|[(\[/])")
_SHELL = re.compile(r"4\W*pi|r\W{0,2}2|radial[ _](distribution|probability)|\brdf|shell|\b[dp]\(r\)")
_LINE = re.compile(r"\(x\)|\b1-?d\b|\bline\b|\bwire\b")


def _named(text: str) -> list[str]:
    return [unit for unit, pattern in _NAMES.items() if re.search(pattern, text)]


def _label_unit(label: str) -> str | None:
    """Of a column's name, such as "r (nm)", "x_pm" or "rho [e/cm^3]"."""
    units = _named(label)
    units += [
        unit for unit, word in _SYMBOLS.items() if re.search(rf"[\s(\[/_0-9](?:{word})(?![a-z])", label)
    ]
    return units[0] if len(units) == 1 else None


def _phrase_unit(header: str, subject: str) -> str | None:
    """Of a phrase such as "r in nm", "length unit: nm" or "rho (1/nm^3)"."""
    link = r"(?:\s+(?:is|are|given))*(?:\s+in\s+(?:units of\s+)?|[ _]units?\s*[:=]\s*|\s*(?=[(\[]))"
    for match in re.finditer(rf"(?<![a-z/])(?:{subject}){link}([^\s,;]+)", header):
        if unit := _label_unit(f" {match[1]}"):
            return unit
    return None


def _value_unit(label: str, header: str) -> str | None:
    """The length in the density's unit."""
    return _label_unit(label) or _phrase_unit(header, _DENSITY_WORD)


def _coordinate_unit(label: str, header: str, name: str) -> tuple[str | None, str]:
    """The unit, if the header names one; and if it leaves a doubt instead, the words that do."""
    if unit := _label_unit(label):
        if re.search(r"[(\[/]\W*(?!1\s*[a-z])[0-9]", label):
            raise InputError(f"The column {label!r} of {name} has a factor in its unit: multiply it out.")
        return unit, ""
    if unit := _phrase_unit(header, _LENGTH_WORD):
        return unit, ""
    header = _TIME.sub("", header)
    units = _named(_VALUE.sub("", header))
    if len(units) == 1:
        return units[0], ""
    if named := _named(header):
        return None, " and ".join(named)
    return None, repr(label) if re.search(r"/|[(\[](?![ijkn][)\]])", label) else ""


@dataclass(frozen=True)
class DensityTable:
    coordinate: Array
    values: Array
    says: str | None  # "shell" or "line", where the header suggests it
    unit: str | None  # of the coordinate, where the header names it
    value_unit: str | None  # the length in the density's unit, likewise
    doubt: str  # what the header says instead of one unit, or ""


def _plain(text: str) -> str:
    text = unicodedata.normalize("NFKC", text).lower()
    return text.replace("\u03c1", "rho").replace("\u03c0", "pi")


def _names(header: list[str], separator: str | None, width: int) -> list[str]:
    """The columns' names, from the last line of the header that has one for each."""
    for line in reversed(header[-3:]):
        line = _plain(line).lstrip("#!%@/ ")
        glued = re.sub(r"\s+(?=[(\[])", "", line)  # "r (bohr)" is one name
        for names in (
            split_cells(line, separator),
            split_cells(glued, None),
            re.split(r"\s{2,}|,", line.strip()),
        ):
            known = any(_COORDINATE.match(name) or _DENSITY.match(name) for name in names)
            if known and len(names) == width and "=" not in names:
                return [name.strip() for name in names]
    return [""] * width


def _with_units(names: list[str], line: str, separator: str | None) -> list[str]:
    """Origin and spreadsheets put the units in a row of their own, below the names."""
    cells = split_cells(_plain(line).lstrip("#!%@/ "), separator)
    if len(cells) != len(names) or not any(names) or any(map(_label_unit, names)):
        return names
    return [f"{name} ({cell})" if _label_unit(f"({cell})") else name for name, cell in zip(names, cells)]


@dataclass(frozen=True)
class Sheet:
    """All columns of a text table. They are counted from 0 here, and from 1 in options and messages."""

    name: str
    cells: Array  # (rows, columns); NaN where a cell holds no number
    lines: list[tuple[int, str]]  # each row's line number and text
    names: list[str]  # of the columns; "" where the header gives none
    header: str
    remark: str  # on rows of numbers that were left out, or ""

    def table(self, x: int, y: int) -> DensityTable:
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
        unit, doubt = _coordinate_unit(self.names[x], self.header, self.name)
        per = _value_unit(self.names[y], self.header)
        return DensityTable(self.cells[:, x], self.cells[:, y], says, unit, per, doubt)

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
    separator = find_separator(bare, name)
    rows: dict[int, Row] = {}
    for k, line in enumerate(bare):
        if cells := split_cells(line, separator):
            rows[k] = [cell_value(cell) for cell in cells]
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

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

_COMMENT = re.compile(r"#(?!DIV/0!|N/A|NUM!|REF!|VALUE!|NAME\?)|[!%@](?![,;\t])|//")  # not error cells
_GAP = re.compile(r"(?i) *(?:[+-]?(?:nan|inf|infinity)\b|n/a|#|[,;]\s*[0-9])")  # a row without its coordinate
_SEPARATORS = (";", "\t", "|", None, ",")  # None: any white space
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}(?:([.,' ])[0-9]{3})(?:\1[0-9]{3})*(?!\1)[.,][0-9]+")
_COORDINATE = re.compile(r"([rxz]|radius|distance|position)(?![a-z0-9^*]|\W*rho)")
_DENSITY = re.compile(r"(rho|n|dens|density|(electron|total)[ _]density)(_?tot(al)?)?\s*($|[(\[/])")
_SHELL = re.compile(r"4\W*pi|r\W{0,2}2|radial[ _](distribution|probability)|\brdf|shell|\b[dp]\(r\)")
_LINE = re.compile(r"\(x\)|\b1-?d\b|\bline\b|\bwire\b")
_ANGSTROM = re.compile(r"angstr|\bang\b|å|[(\[]\s*(?:e\s*/\s*)?aa?(?![a-z0-9_.])")
_BOHR = re.compile(r"bohr|\ba\.?u\b|\ba_?0\b")


@dataclass(frozen=True)
class Table:
    coordinate: Array
    values: Array
    says: str | None  # "shell" or "line", where the header suggests it
    unit: str | None  # of the coordinate, where the header names it
    value_unit: str | None  # the length in the density's unit, likewise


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
    """The one that makes the most rows of numbers. A comma comes last, as it may be a decimal mark."""

    def score(separator: str | None) -> int:
        rows = ([_value(cell) for cell in _cells(line, separator)] for line in sample)
        return sum(len(row) - row.count(None) >= 2 for row in rows)

    sample = [line for line in lines[:: 1 + len(lines) // 200] if line]
    best = max(_SEPARATORS, key=score)
    if not score(best):
        raise InputError(
            f"{name} is not a density file: it is no Molden, fchk, wfn, wfx, mwfn, mkl, PySCF chk or cube "
            "file, and has no two columns of numbers."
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
            if len(names) == width and any(_COORDINATE.match(n) or _DENSITY.match(n) for n in names):
                return [name.strip() for name in names]
    return [""] * width


def _columns(names: list[str], column: int | None, name: str) -> tuple[int, int]:
    named = [k for k, label in enumerate(names) if _COORDINATE.match(label) and not _SHELL.search(label)]
    if {"x", "y", "z"} <= {label[:1] for label in names if not label[1:2].isalpha()}:
        raise InputError(
            f"{name} lists points in 3D: a table holds rho(r) or rho(x); for a grid, use a cube."
        )
    coordinate = named[0] if named else 0
    others = [k for k in range(len(names)) if k != coordinate]
    if column is not None:
        if column - 1 not in others:
            raise InputError(
                f"density.column={column} cannot be the density: {name} has {len(names)} columns, "
                f"with the coordinate in column {coordinate + 1}."
            )
        return coordinate, column - 1
    if len(others) > 1:
        others = [k for k in others if _DENSITY.match(names[k])]
    if len(others) != 1:
        raise InputError(
            f"{name} has {len(names)} columns: say which is the density with density.column=K, counted "
            "from 1. (If its commas are also decimal marks, separate the columns with semicolons.)"
        )
    return coordinate, others[0]


def _unit(label: str) -> str | None:
    angstrom, bohr = bool(_ANGSTROM.search(label)), bool(_BOHR.search(label))
    return None if angstrom == bohr else "angstrom" if angstrom else "bohr"


def parse_table(text: str, name: str, column: int | None = None) -> Table:
    """The coordinate and the density. Text may stand above and below the rows, but not among them."""
    if len(text) > limits.TABLE_BYTES or text.count("\n") > 2 * limits.TABLE_ROWS:
        raise InputError(f"{name} is above the limit for a table, {limits.TABLE_ROWS:,} rows.")
    lines = text.replace("\u00a0", " ").replace("\u202f", " ").replace("\u200b", "").split("\n")
    bare = [_COMMENT.split(line, maxsplit=1)[0].rstrip() for line in lines]
    separator = _separator(bare, name)
    rows: dict[int, list[float | None]] = {}
    for k, line in enumerate(bare):
        if cells := _cells(line, separator):
            rows[k] = [_value(cell) for cell in cells]
    numeric = [k for k, row in rows.items() if len(row) - row.count(None) >= 2]
    # A title may hold numbers too, but then it has another width than the rows, or words as well.
    width = len(rows[numeric[len(numeric) // 2]])
    words = rows[numeric[len(numeric) // 2]].count(None)
    first = next(k for k in numeric if len(rows[k]) == width and rows[k].count(None) <= words)
    # A line with a number just above the data is a faulty row, if it starts with it or follows the names.
    while (row := rows.get(first - 1, [])).count(None) < len(row):
        if (row[0] is None or len(row) == 1) and not any(_names(lines[: first - 1], separator, width)):
            break
        first -= 1
    last = max(k for k, row in rows.items() if row[0] is not None or k == numeric[-1] or _GAP.match(bare[k]))
    header = [line for line in lines[:first] if line.strip(" \t,;|-=")]
    names = _names(header, separator, width)
    x, y = _columns(names, column, name)
    pairs = []
    for k, row in rows.items():
        if first <= k <= last:
            if len(row) != width or row[x] is None or row[y] is None:
                raise InputError(
                    f"Line {k + 1} of {name} should hold {width} finite numbers, "
                    f"not {lines[k].strip()[:60]!r}."
                )
            pairs.append((row[x], row[y]))
    above = _plain(" ".join(header))
    label = names[y] if width > 2 else above
    says = "shell" if _SHELL.search(label) else "line" if _LINE.search(label) else None
    coordinate, values = np.array(pairs).T
    return Table(coordinate, values, says, _unit(names[x]) or _unit(above), _unit(names[y]))

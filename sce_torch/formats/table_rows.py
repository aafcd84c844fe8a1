"""The cells and rows of a text table. A faulty row counts as one, so that it can be named."""

import csv
import re
from collections.abc import Callable

import numpy as np

from sce_torch.arrays import Array
from sce_torch.errors import InputError
from sce_torch.formats.numbers import number

Row = list[float | None]  # None: a cell that holds no number

FEWEST_ROWS = 4  # that can show an order
ASIDE_SHARE = 0.25  # a block of numbers that is longer, beside the table, is a part of it or a second table

_GAP = re.compile(r"(?i) *(?:[+-]?(?:nan|inf|infinity)\b|n/a|#|[,;]\s*[0-9])")  # a row without its coordinate
_SEPARATORS = (";", "\t", "|", None, ",")  # None: any white space
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}(?:([.,' ])[0-9]{3})(?:\1[0-9]{3})*(?!\1)[.,][0-9]+")


def split_cells(line: str, separator: str | None) -> list[str]:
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


def cell_value(cell: str) -> float | None:
    if (value := number(cell.replace(",", "."))) is None and (grouped := _GROUPED.fullmatch(cell)):
        return number(cell.replace(grouped[1], "").replace(",", "."))
    return value


def find_separator(lines: list[str], name: str) -> str | None:
    """The one that makes the most and purest rows of numbers. A comma, maybe a decimal mark, comes last."""

    def score(separator: str | None) -> tuple[int, int]:
        rows = [[cell_value(cell) for cell in split_cells(line, separator)] for line in sample]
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


def counts_rows(column: Array) -> bool:
    """Whether a column holds whole numbers that rise in even steps, as row numbers do."""
    steps = np.diff(column)
    steps = steps[steps == steps]
    if len(steps) < FEWEST_ROWS - 1 or np.nanmax(column % 1) or np.nanmin(column) < 0:
        return False
    return bool(steps.min() > 0 and 2 * (steps == np.median(steps)).sum() > len(steps))


def _blocks(rows: dict[int, Row], bare: list[str], sound: set[int]) -> list[list[int]]:
    """Runs of lines that blank lines, comments and text set apart; those with no sound row are left out."""
    blocks: list[list[int]] = []
    for k, row in rows.items():
        if k in sound or row[0] is not None or _GAP.match(bare[k]):
            if not blocks or blocks[-1][-1] != k - 1:
                blocks.append([])
            blocks[-1].append(k)
    return [block for block in blocks if sound.intersection(block)]


def _continuing(blocks: list[list[int]], rows: dict[int, Row], sound: set[int]) -> list[int]:
    """The lines of the longest block, and of the others if they carry on its order or are long."""
    tables = [np.array([rows[k] for k in block if k in sound], dtype=float) for block in blocks]
    main = max(range(len(blocks)), key=lambda k: len(tables[k]))
    signs = np.sign(np.diff(tables[main], axis=0))
    ordered = np.flatnonzero(np.abs(signs.sum(0)) == len(signs))
    if len(tables[main]) >= FEWEST_ROWS and len(ordered):
        keys = [table[:, ordered[0]] * signs[0, ordered[0]] for table in tables]
        fixed = ~signs.any(0)

        def belongs(k: int) -> bool:
            scan = tables[k][:, fixed]  # of a grid in a plane, which is short at the rim of a disc
            moved = (np.ptp(scan, axis=0) == 0) & (scan[0] != tables[main][0, fixed])
            if moved.any() and np.isin(keys[k], keys[main]).all():
                return True
            both = np.concatenate([keys[min(k, main)], keys[max(k, main)]])
            return len(keys[k]) > ASIDE_SHARE * len(keys[main]) or not (np.diff(both) < 0).any()

        blocks = [block for k, block in enumerate(blocks) if k == main or belongs(k)]
    return [k for k in rows if blocks[0][0] <= k <= blocks[-1][-1]]


def _numbered(lines: list[int], rows: dict[int, Row], sound: set[int]) -> list[int]:
    """If the rows carry their numbers, the lines from the first number to the last; else none."""
    inner = [k for k in lines if k in sound]
    index = np.array([rows[k][0] for k in inner], dtype=float)
    breaks = np.concatenate([[0], np.flatnonzero(np.diff(index) != 1) + 1, [len(index)]])
    start, stop = breaks[np.diff(breaks).argmax() :][:2]
    outside = np.delete(index, slice(start, stop))
    if stop - start < FEWEST_ROWS or index[start] not in (0, 1) or len(outside) > ASIDE_SHARE * len(index):
        return []
    after = [rows[k][0] for k in lines if k > inner[stop - 1]]
    if any(value and value % 1 == 0 and value > index[stop - 1] for value in after):  # a row is faulty
        return []
    return [k for k in lines if inner[start] <= k <= inner[stop - 1]]


def body(
    rows: dict[int, Row], bare: list[str], named: Callable[[int, int], bool]
) -> tuple[list[int], int, list[int]]:
    """The table's lines, its width, and the lines that look like rows but are left out.

    Args:
        rows: The cells of each line that has any.
        bare: All lines, without comments.
        named: Whether the lines before a given one name so many columns.
    """
    numeric = [k for k, row in rows.items() if len(row) - row.count(None) >= 2]
    typical = rows[numeric[len(numeric) // 2]]
    # A title may hold numbers too, but then it has another width than the rows, or words as well.
    width = len(typical)
    words = typical.count(None)
    sound = {k for k in numeric if len(rows[k]) == width and rows[k].count(None) <= words}
    lines = _continuing(_blocks(rows, bare, sound), rows, sound)
    if width == 2 or not (kept := _numbered(lines, rows, sound)):
        first = next(k for k in lines if k in sound)
        # A line with a number just above the data is a faulty row, if it starts with it or follows the names.
        while (row := rows.get(first - 1, [])).count(None) < len(row):
            if (row[0] is None or len(row) == 1) and not named(first - 1, width):
                break
            first -= 1
        kept = [k for k in rows if first <= k <= lines[-1]]
    return kept, width, sorted(sound.difference(kept))

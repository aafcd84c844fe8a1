"""results.csv: numbers in full precision, and text that a spreadsheet leaves as text."""

import csv
import io
import json
import re
from pathlib import Path
from typing import Any

from sce_torch.batch.process import Outcome
from sce_torch.storage.directory import write_atomically

FIRST = ("input", "error", "electrons", "lower", "upper", "estimate", "estimate_error", "status")
LAST = ("run", "warnings")
_NOT_TEXT = re.compile(
    r"\s*[=+\-@]|[\t\r']|[\d\s.,:/eE+%-]*\d[\d\s.,:/%-]*$|(?i:true|false)$"
)  # a formula, number or date


def _cell(value: Any) -> Any:
    if isinstance(value, dict | list):
        return json.dumps(value)
    return f"'{value}" if isinstance(value, str) and _NOT_TEXT.match(value) else value


def row_of(word: str, run: str, outcome: Outcome) -> dict[str, Any]:
    """The keys of result.json, and a column for each number of each model."""
    row = {"input": word, "error": outcome.error, **outcome.record}
    for name, values in outcome.record.get("models", {}).items():
        row |= {f"{name}_{key}": value for key, value in values.items()}
    return row | {"run": run if outcome.record else "", "warnings": " ".join(outcome.warnings)}


def write_table(path: Path, rows: list[dict[str, Any]]) -> None:
    keys = dict.fromkeys([*FIRST, *(key for row in rows for key in row if key not in LAST), *LAST])
    writer = csv.DictWriter(text := io.StringIO(), list(keys))
    writer.writeheader()
    writer.writerows({key: _cell(value) for key, value in row.items()} for row in rows)
    write_atomically(path, text.getvalue().encode(errors="backslashreplace"))

"""The reference table that comes with the package. Reading it needs no numerical library."""

import csv
from pathlib import Path
from typing import Any

from sce_torch.config.loading import suggestion
from sce_torch.errors import InputError

Row = dict[str, Any]
_WORDS = "system", "group", "method", "basis", "status", "geometry_angstrom", "config"
_COUNTS = "electrons", "charge", "seconds"


def _value(key: str, text: str) -> str | float | None:
    if key in _WORDS:
        return text
    if not text:
        return None
    return int(text) if key in _COUNTS else float(text)


def read_table(path: Path | None = None) -> dict[str, Row]:
    """The rows by system. In an installed wheel the file lies inside the package; in a checkout, in docs/."""
    if path is None:
        path = Path(__file__).with_name("reference.csv")
        path = path if path.exists() else path.parent.parent / "docs" / path.name
    rows = csv.DictReader(path.read_text(encoding="utf-8").splitlines())
    return {row["system"]: {key: _value(key, text) for key, text in row.items()} for row in rows}


def reference(system: str) -> Row:
    """Look a system up in the table of reference values. Nothing is computed.

    Args:
        system: Its name, such as "Ne", "F-", "H2O", "H2O_ccsd" or "Bohr60". Case counts, as in a formula.
            `sce-torch reference` lists them all.

    Returns:
        Its row by column: `lower`, `upper`, `estimate`, `w_inf`, `w_inf_prime`, their errors and the
        semilocal models in hartree, and the `config` that repeats the run. A value that does not apply
        is None.

    Raises:
        InputError: If the table has no such system.
    """
    rows = read_table()
    if not isinstance(system, str) or system not in rows:
        raise InputError(f"The reference table has no system {system!r}; {suggestion(str(system), rows)}")
    return rows[system]

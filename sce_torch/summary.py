"""What a command prints of a result."""

import json
import math
import sys
from pathlib import Path
from typing import Any

NAMES = {"spl": "SPL", "lb": "LB", "isi": "ISI", "revisi": "revISI", "genisi": "genISI", "genisi2": "genISI2"}
_STATUS = {
    "tolerance": "the tolerance was reached",
    "ansatz_limit": "this form of the potential cannot do better",
    "budget": "the budget ran out; the bounds hold, and --resume with a new budget goes on",
}


def to_its_error(value: float, error: float) -> str:
    """Down to the second digit of the error, zeros included, within the digits that a float has."""
    if not (value and math.isfinite(value)):
        return f"{value:g}"
    digits = sys.float_info.dig
    if 0 < error < math.inf:
        last = int(f"{error:.1e}".partition("e")[2]) - 1
        digits = min(max(math.floor(math.log10(abs(value))) - last + 1, 2), digits)
    return f"{value:#.{digits}g}".removesuffix(".")


def _with_error(value: float, error: float) -> str:
    return f"{to_its_error(value, error)} +- {error:.1e}"


def _show(rows: dict[str, Any]) -> None:
    print("\n".join(f"{name:<13}{text}" for name, text in rows.items()))


def _status(record: dict[str, Any]) -> str:
    if record.get("converged", True):
        return f"{record['status']}: {_STATUS[record['status']]}"
    return "budget: the loop did not converge; the bounds hold for its best density, and --resume goes on"


def report(record: dict[str, Any], directory: Path | None, as_json: bool) -> None:
    if as_json:
        print(json.dumps(record))
        return
    lower = record["lower"]
    upper = record["upper"]
    error = record["estimate_error"]
    rows = {
        "V_ee^SCE": f"{_with_error(record['estimate'], error)} hartree  (no bound)",
        "electrons": record["electrons"],
        "lower": f"{lower:#.9g}  (error {record['lower_error']:.0e})",
        "upper": f"{upper:#.9g}  (error {record['upper_error']:.0e})",
        "gap": f"{record['gap']:.1e}  (the bracket is {1e3 * (upper - lower):.3g} mHa wide)",
        "lower_paper": f"{record['lower_paper']:#.9g}  (g = {record['g']:#.9g})",
    }
    if record["w_inf"] is not None:
        w_inf = to_its_error(record["w_inf"], error)
        rows["W_inf"] = f"{w_inf}  (the estimate less U = {record['hartree_energy']:#.8g})"
    if record.get("w_inf_prime"):
        rows["W'_inf"] = _with_error(record["w_inf_prime"], record["w_inf_prime_error"])
    if record.get("lieb_oxford") is not None:
        rows["Lieb-Oxford"] = f"{record['lieb_oxford']:#.6g}  (-W_inf / int rho^(4/3))"
        rows["models W_inf"] = ", ".join(
            f"{name} {model['w_inf']:#.6g}"
            for name, model in record["models"].items()
            if name != "PC_revised"
        )
    if record["parameters"]:
        rows["parameters"] = ", ".join(
            f"{name} = {value:#.5g}" for name, value in record["parameters"].items()
        )
    if "total_energy" in record:
        outcome = "converged" if record["converged"] else "NOT CONVERGED"
        rows["total energy"] = (
            f"{record['total_energy']:#.8g}  ({outcome} after {record['iterations']} iterations)"
        )
    if "e_lower" in record:
        ends = f"[{record['e_lower']:#.8g}, {record['e_upper']:#.8g}]"
        caveat = "; with a GGA's share, the lower end is an estimate" if record.get("alpha") else ""
        rows["its bracket"] = (
            f"{ends}  ({1e3 * (record['e_upper'] - record['e_lower']):.3g} mHa wide{caveat})"
        )
    if energies := record.get("interpolation"):
        rows["mean field"] = f"{energies['uncorrelated']:#.9g}  (add a correlation energy below)"
        rows["second order"] = f"{energies['second_order']:#.8g}"
        rows |= {NAMES[name]: _with_error(energies[name], energies["errors"][name]) for name in NAMES}
    rows["status"] = f"{_status(record)} ({record['seconds']:.1f} s)"
    if directory is not None:
        rows["files"] = f"{directory}  (result.json, checkpoints/, tensorboard --logdir {directory})"
    _show(rows)


def report_interaction(record: dict[str, Any], directory: Path, as_json: bool) -> None:
    if as_json:
        print(json.dumps(record))
        return
    errors = record["errors"]
    rows = {"in mHa": "the complex less its fragments", "Hartree-Fock": f"{1e3 * record['uncorrelated']:.5f}"}
    rows["MP2"] = f"{1e3 * (record['uncorrelated'] + record['second_order']):.5f}"
    for name, label in (NAMES | {"w_inf": "W_inf", "w_inf_prime": "W'_inf"}).items():
        rows[label] = _with_error(1e3 * record[name], 1e3 * errors[name])
    _show(rows | {"files": f"{directory}  (result.json, and a run for each density)"})

"""The reference table, from a batch of configs/reference: one CSV, the manual's tables, and a figure."""

import csv
import json
import re
from itertools import pairwise
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from sce_torch.api import comotion_energy
from sce_torch.arrays import Array
from sce_torch.config.densities import BohrConfig, DensityConfig, PyscfConfig
from sce_torch.densities.base import Density
from sce_torch.errors import InputError
from sce_torch.storage.checkpoint import read_checkpoint
from sce_torch.storage.directory import write_atomically
from sce_torch.storage.resume import result_of
from sce_torch.table import Row
from sce_torch.views.plots import save

GROUPS = "atom", "ion", "bohr", "molecule"
MODELS = "LDA", "PC", "PC_revised", "mPC", "hPC", "ePC"
BOUNDS = "lower", "lower_error", "upper", "upper_error"
KEYS = *BOUNDS, "estimate", "estimate_error", "hartree_energy", "w_inf", "lieb_oxford"


def _origin(source: DensityConfig, centres: int) -> Row:
    if not isinstance(source, PyscfConfig):
        return {"group": "bohr", "charge": None, "method": "hydrogenic", "basis": "", "geometry_angstrom": ""}
    method = source.method.upper()
    if method == "HF":
        method = "ROHF" if source.spin or source.average else "RHF"
    return {
        "group": "molecule" if centres > 1 else "ion" if source.charge else "atom",
        "charge": source.charge or 0,
        "method": method + ", spherically averaged" * source.average,
        "basis": source.basis,
        "geometry_angstrom": source.geometry if centres > 1 else "",
    }


def comotion_of(run: Path, density: Density) -> float:
    """The energy of the co-motion functions. It takes minutes for a large atom, so the run keeps it."""
    kept = run / "comotion.json"
    if not kept.exists() or kept.stat().st_mtime < (run / "result.json").stat().st_mtime:
        write_atomically(kept, json.dumps(comotion_energy(density)).encode())
    return float(json.loads(kept.read_text()))


def _row(run: Path) -> Row:
    checkpoint = read_checkpoint(run)
    source = checkpoint.config.density
    result = result_of(checkpoint)
    if not isinstance(source, PyscfConfig | BohrConfig):
        raise InputError(f"{run} is no run of a config in configs/reference.")
    origin = _origin(source, len(result.density.centres))
    row = {"system": run.name, "group": origin["group"], "electrons": result.electrons} | origin
    geometry = row.pop("geometry_angstrom")
    row |= {key: getattr(result, key) for key in (*KEYS, "w_inf_prime", "w_inf_prime_error")}
    row["comotion_energy"] = None if geometry else comotion_of(run, result.density)
    for name in MODELS:
        row |= {f"{name}_{key}": result.models.get(name, {}).get(key) for key in ("w_inf", "w_inf_prime")}
    row |= {"status": result.status, "seconds": round(result.seconds)}
    return row | {"geometry_angstrom": geometry, "config": f"reference/{run.name}"}


def _order(rows: list[Row]) -> list[Row]:
    """By group and size, with each correlated row after its Hartree-Fock one."""
    sizes = {
        row["system"]: (GROUPS.index(row["group"]), row["electrons"], row["hartree_energy"]) for row in rows
    }
    return sorted(rows, key=lambda row: (sizes[row["system"].removesuffix("_ccsd")], row["system"]))


def collect(batch: Path, table: Path) -> None:
    """Write the CSV. Every input of the batch must have a result."""
    try:
        inputs = list(csv.DictReader((batch / "results.csv").read_text().splitlines()))
    except OSError as error:
        raise InputError(f"{batch} holds no batch: {error.strerror}.") from error
    if failed := [row["input"] for row in inputs if row["error"]]:
        raise InputError(f"The batch has no result for {', '.join(failed)}.")
    rows = _order([_row(batch / row["run"]) for row in inputs])
    with table.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        for row in rows:
            writer.writerow({k: f"{v:.12g}" if isinstance(v, float) else v for k, v in row.items()})


def _decimals(error: float) -> int:
    return int(np.clip(np.ceil(-np.log10(max(error, 1e-9) / 3)), 1, 7))


def _with_error(value: float, error: float) -> str:
    digits = _decimals(error)
    return f"{value:.{digits}f}({max(round(error * 10**digits), 1)})" if error else f"{value:.6f}"


def _bounds(row: Row) -> list[str]:
    """They are rounded outwards."""
    error = row["estimate_error"]
    digits = _decimals(error)
    return [
        f"{row['system']}",
        f"{row['electrons']}",
        f"{np.floor(row['lower'] * 10**digits) / 10**digits:.{digits}f}",
        f"{np.ceil(row['upper'] * 10**digits) / 10**digits:.{digits}f}",
        _with_error(row["estimate"], error),
        _with_error(row["w_inf"], error),
        _with_error(row["w_inf_prime"], row["w_inf_prime_error"]),
        f"{row['lieb_oxford']:.4f}",
    ]


def _correlation(plain: Row, correlated: Row) -> list[str]:
    cells = [plain["system"]]
    for key, error in ("w_inf", "estimate_error"), ("w_inf_prime", "w_inf_prime_error"):
        cells += [_with_error(row[key], row[error]) for row in (plain, correlated)]
    return cells


def markdown(rows: dict[str, Row], kind: str, systems: list[str]) -> str:
    """A table of the `bounds` of some systems, or of what `correlation` changes."""
    if kind == "bounds":
        header = ["system", "N", "lower", "upper", "estimate", "W_inf", "W'_inf", "Lieb-Oxford"]
        body = [_bounds(rows[name]) for name in systems]
    else:
        header = ["system", "W_inf, Hartree-Fock", "CCSD", "W'_inf, Hartree-Fock", "CCSD"]
        body = [_correlation(rows[name], rows[f"{name}_ccsd"]) for name in systems]
    return "".join(f"| {' | '.join(line)} |\n" for line in [header, ["---"] * len(header), *body])


def with_tables(page: str, rows: dict[str, Row]) -> str:
    """A page, with its tables renewed. Each stands below a marker such as `<!-- bounds He Ne -->`."""
    return re.sub(
        r"(<!-- (bounds|correlation) (.*) -->\n\n)(?:\|.*\n)*",
        lambda found: found[1] + markdown(rows, found[2], found[3].split()),
        page,
    )


def draw(rows: list[Row], out: Path) -> Path:
    """The errors of the semilocal models on the Hartree-Fock densities, beside our own."""
    rows = [row for row in rows if row["w_inf_prime"] and "HF" in row["method"]]

    def column(key: str) -> Array:
        return np.array([row[key] for row in rows], float)

    figure = Figure((13, 6.5), layout="constrained")
    places = np.arange(len(rows))
    shown = ("w_inf", "estimate_error", r"$W_\infty$"), ("w_inf_prime", "w_inf_prime_error", r"$W'_\infty$")
    for axes, (key, error_key, label) in zip(figure.subplots(2, sharex=True), shown):
        ours = 100 * column(error_key) / abs(column(key))
        axes.bar(places, 2 * ours, 1, -ours, color="0.8", label="our error")
        for k, name in enumerate(MODELS):
            if (name, key) != ("PC_revised", "w_inf"):  # which is PC's
                theirs = 100 * (column(f"{name}_{key}") / column(key) - 1)
                axes.plot(places, theirs, "osD^vP"[k], c=f"C{k}", ms=4, label=name)
        for last in np.flatnonzero([a["group"] != b["group"] for a, b in pairwise(rows)]):
            axes.axvline(last + 0.5, c="k", lw=0.5)
        axes.set_yscale("symlog", linthresh=1 if key == "w_inf" else 10)
        axes.yaxis.set_major_formatter("{x:g}")
        axes.set(ylabel=f"error of {label} (%)", xlim=(-1, len(rows)))
        axes.grid(axis="y")
    axes.set_xticks(places, [row["system"] for row in rows], rotation=90)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=len(MODELS) + 1)
    return save(figure, out)

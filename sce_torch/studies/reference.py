"""The reference table, from a batch of configs/reference: one CSV, the manual's tables, and a figure."""

import csv
import re
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from sce_torch.arrays import Array
from sce_torch.config.densities import PyscfConfig
from sce_torch.dft.zero_point import w_inf_prime, w_inf_prime_error
from sce_torch.errors import InputError
from sce_torch.storage.checkpoint import read_checkpoint
from sce_torch.storage.resume import result_of
from sce_torch.views.plots import save

Row = dict[str, Any]
GROUPS = "atom", "ion", "molecule"
MODELS = "LDA", "PC", "PC_revised", "mPC", "hPC", "ePC"
BOUNDS = "lower", "lower_error", "upper", "upper_error"
KEYS = *BOUNDS, "estimate", "estimate_error", "hartree_energy", "w_inf", "lieb_oxford"


def _row(run: Path) -> Row:
    checkpoint = read_checkpoint(run)
    source = checkpoint.config.density
    result = result_of(checkpoint)
    if not isinstance(source, PyscfConfig):
        raise InputError(f"{run} is no run of a PySCF config.")
    group = "molecule" if len(result.density.centres) > 1 else "ion" if source.charge else "atom"
    row = {"system": run.name, "group": group, "electrons": result.electrons, "charge": source.charge}
    row |= {"method": "ROHF, spherically averaged" if source.average else "RHF", "basis": source.basis}
    row |= {key: getattr(result, key) for key in KEYS}
    row |= {"w_inf_prime": w_inf_prime(result), "w_inf_prime_error": w_inf_prime_error(result)}
    row |= {f"{name}_{key}": value for name in MODELS for key, value in result.models[name].items()}
    row |= {"status": result.status, "seconds": round(result.seconds)}
    return row | {"geometry_angstrom": source.geometry if group == "molecule" else ""}


def collect(batch: Path, table: Path) -> None:
    """Write the CSV. Every input of the batch must have a result."""
    try:
        inputs = list(csv.DictReader((batch / "results.csv").read_text().splitlines()))
    except OSError as error:
        raise InputError(f"{batch} holds no batch: {error.strerror}.") from error
    if failed := [row["input"] for row in inputs if row["error"]]:
        raise InputError(f"The batch has no result for {', '.join(failed)}.")
    rows = [_row(batch / row["run"]) for row in inputs]
    rows.sort(key=lambda row: (GROUPS.index(row["group"]), row["electrons"], row["hartree_energy"]))
    with table.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        for row in rows:
            writer.writerow({k: f"{v:.10g}" if isinstance(v, float) else v for k, v in row.items()})


def read(table: Path) -> list[Row]:
    numbers = re.compile("|".join(KEYS) + r"|.*w_inf.*")
    rows = csv.DictReader(table.read_text().splitlines())
    return [
        {key: float(value) if numbers.fullmatch(key) else value for key, value in row.items()} for row in rows
    ]


def _decimals(error: float) -> int:
    return int(np.clip(np.ceil(-np.log10(max(error, 1e-9) / 3)), 1, 7))


def _with_error(value: float, error: float) -> str:
    digits = _decimals(error)
    return f"{value:.{digits}f}({max(round(error * 10**digits), 1)})" if error else f"{value:.6f}"


def _cells(row: Row) -> list[str]:
    """The bounds are rounded outwards."""
    error = row["estimate_error"]
    digits = _decimals(error)
    return [
        row["system"] + "\\*" * ("averaged" in row["method"]),
        row["electrons"],
        f"{np.floor(row['lower'] * 10**digits) / 10**digits:.{digits}f}",
        f"{np.ceil(row['upper'] * 10**digits) / 10**digits:.{digits}f}",
        _with_error(row["estimate"], error),
        f"{row['hartree_energy']:.{digits}f}",
        _with_error(row["w_inf"], error),
        _with_error(row["w_inf_prime"], row["w_inf_prime_error"]),
        f"{row['lieb_oxford']:.4f}",
    ]


def markdown(rows: list[Row], group: str) -> str:
    header = ["system", "N", "lower", "upper", "estimate", "U", "W_inf", "W'_inf", "Lieb-Oxford"]
    lines = [header, ["---"] * len(header), *(_cells(row) for row in rows if row["group"] == group)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def with_tables(page: str, rows: list[Row]) -> str:
    """A page, with each group's table renewed. It stands below a marker such as `<!-- atom -->`."""
    return re.sub(
        rf"<!-- ({'|'.join(GROUPS)}) -->\n\n(?:\|.*\n)*",
        lambda m: f"<!-- {m[1]} -->\n\n{markdown(rows, m[1])}\n",
        page,
    )


def draw(rows: list[Row], out: Path) -> Path:
    """The errors of the semilocal models, beside our own."""
    rows = [row for row in rows if row["w_inf_prime"]]

    def column(key: str) -> Array:
        return np.array([row[key] for row in rows])

    figure = Figure((11, 6.5), layout="constrained")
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

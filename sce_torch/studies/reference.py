"""The reference table, from a batch of configs/reference: one CSV, the manual's tables, and a figure."""

import csv
import re
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from sce_torch.config.densities import PyscfConfig
from sce_torch.dft.zero_point import w_inf_prime, w_inf_prime_error
from sce_torch.errors import InputError
from sce_torch.storage.checkpoint import read_checkpoint
from sce_torch.storage.results import result_of
from sce_torch.views.canvas import save

Row = dict[str, Any]
GROUPS = "atom", "ion", "molecule"
MODELS = "LDA", "PC", "PC_revised", "mPC", "hPC", "ePC"
KEYS = (
    "lower",
    "lower_error",
    "upper",
    "upper_error",
    "estimate",
    "estimate_error",
    "hartree_energy",
    "w_inf",
    "lieb_oxford",
)
DIGITS = 10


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
        writer.writerows(
            {k: f"{v:.{DIGITS}g}" if isinstance(v, float) else v for k, v in row.items()} for row in rows
        )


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


def markdown(rows: list[Row], group: str) -> str:
    """The bounds are rounded outwards."""
    lines = [
        ["system", "N", "lower", "upper", "estimate", "U", "W_inf", "W'_inf", "Lieb-Oxford"],
        ["---"] * 9,
    ]
    for row in (row for row in rows if row["group"] == group):
        error = row["estimate_error"]
        digits = _decimals(error)
        bounds = (
            f"{way(row[key] * 10**digits) / 10**digits:.{digits}f}"
            for key, way in (("lower", np.floor), ("upper", np.ceil))
        )
        line = [row["system"] + "\\*" * ("averaged" in row["method"]), row["electrons"], *bounds]
        line += [
            _with_error(row["estimate"], error),
            f"{row['hartree_energy']:.{digits}f}",
            _with_error(row["w_inf"], error),
        ]
        lines.append(
            [*line, _with_error(row["w_inf_prime"], row["w_inf_prime_error"]), f"{row['lieb_oxford']:.4f}"]
        )
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def with_tables(page: str, rows: list[Row]) -> str:
    """A page, with each group's table renewed. It stands below a marker such as `<!-- atom -->`."""
    return re.sub(
        rf"<!-- ({'|'.join(GROUPS)}) -->\n\n(?:\|.*\n)*",
        lambda m: f"<!-- {m[1]} -->\n\n{markdown(rows, m[1])}\n",
        page,
    )


def draw(rows: list[Row], out: Path) -> Path:
    rows = [row for row in rows if row["w_inf_prime"]]
    figure = Figure((11, 6.5), layout="constrained")
    places = np.arange(len(rows))
    for axes, key, label in zip(
        figure.subplots(2, sharex=True), ("w_inf", "w_inf_prime"), (r"$W_\infty$", r"$W'_\infty$")
    ):
        true, errors = np.array(
            [[row[key], row["estimate_error" if key == "w_inf" else f"{key}_error"]] for row in rows]
        ).T
        axes.bar(
            places, 200 * errors / abs(true), 1, -100 * errors / abs(true), color="0.8", label="our error"
        )
        for k, name in enumerate(MODELS):
            if (name, key) != ("PC_revised", "w_inf"):  # which is PC's
                axes.plot(
                    places,
                    100 * (np.array([row[f"{name}_{key}"] for row in rows]) / true - 1),
                    "osD^vP"[k],
                    c=f"C{k}",
                    ms=4,
                    label=name,
                )
        for last in np.flatnonzero([a["group"] != b["group"] for a, b in pairwise(rows)]):
            axes.axvline(last + 0.5, c="k", lw=0.5)
        axes.set_yscale("symlog", linthresh=1 if key == "w_inf" else 10)
        axes.yaxis.set_major_formatter("{x:g}")
        axes.set(ylabel=f"error of {label} (%)", xlim=(-1, len(rows)))
        axes.grid(axis="y")
    axes.set_xticks(places, [row["system"] for row in rows], rotation=90)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=len(MODELS) + 1)
    return save(figure, out)

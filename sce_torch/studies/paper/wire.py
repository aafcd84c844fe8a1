"""The quantum wire: the paper's table I and figure 2."""

import numpy as np

from sce_torch.config.densities import WireConfig
from sce_torch.result import Result
from sce_torch.scf.wire.equations import WireEquations, comotion_solution
from sce_torch.studies.paper.runs import Runs, table
from sce_torch.views.plots import panels, save

COLOURS = {6: "tab:green", 14: "black"}  # by L


def _figure(runs: Runs, exact: list[WireEquations], dual: list[Result], coarse: list[Result]) -> None:
    figure, (left, right) = panels(2)
    x = np.linspace(-35, 35, 701)[:, None]
    for (length, colour), model, *results in zip(COLOURS.items(), exact, dual, coarse):
        band = {"c": colour, "lw": 4, "alpha": 0.25}
        left.plot(x, model.comotion().potential(x[:, 0]), **band)
        right.plot(x, model.density()(x), **band)
        left.annotate(f"L = {length}", (0, 0.8 * float(results[0].potential([0.0]))), c=colour, ha="center")
        for result, style in zip(results, ("-", "--")):
            left.plot(x, result.potential(x), style, c=colour, lw=1)
            right.plot(x, result.density(x), style, c=colour, lw=1)
    left.set(xlabel="x (bohr)", ylabel="v (hartree)")
    right.set(xlabel="x (bohr)", ylabel=r"$\rho$ (electrons / bohr)")
    figure.legend(
        left.lines[-3:], ["co-motion", "dual", "the paper's set-up"], loc="outside upper center", ncols=3
    )
    save(figure, runs.folder / "paper_wire.png")


def reproduce(runs: Runs) -> str:
    wires = [runs.config(f"wire_L{length}").density for length in COLOURS]
    exact = [comotion_solution(wire) for wire in wires if isinstance(wire, WireConfig)]
    dual = [runs.scf(f"wire_L{length}") for length in COLOURS]
    coarse = [runs.scf(f"wire_paper_L{length}") for length in COLOURS]
    _figure(runs, exact, dual, coarse)
    energies = [model.comotion().energy for model in exact]

    def compared(values: list[float]) -> list[str]:
        return [
            f"{value:.6f} ({100 * (value / energy - 1):+.3f}%)" for value, energy in zip(values, energies)
        ]

    rows = {
        "V, paper, co-motion": ["1.025", "0.3408"],
        "V, paper, dual": ["0.9394 (-8.4%)", "0.3381 (-0.8%)"],
        "V, co-motion": [f"{energy:.6f}" for energy in energies],
        "V, dual": compared([result.to_dict()["vee_sce"] for result in dual]),
        "V, the paper's set-up, `lower_paper`": compared([result.lower_paper for result in coarse]),
        "V, co-motion, of that set-up's last density": compared([result.upper for result in coarse]),
        "total energy, co-motion": [f"{m.guess.core_energy + v:.6f}" for m, v in zip(exact, energies)],
        "total energy, dual": [f"{result.to_dict()['total_energy']:.6f}" for result in dual],
    }
    return table("Quantum wire (table I)", ["N = 4", *(f"L = {length}" for length in COLOURS)], rows)

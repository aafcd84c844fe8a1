"""The density of a quantum dot as its trap opens: rings form."""

from pathlib import Path

import numpy as np

from sce_torch.config.densities import DotConfig
from sce_torch.interactions import Coulomb
from sce_torch.scf.dot.equations import self_consistent
from sce_torch.views.canvas import panels, save

COUNTS = (3, 6, 10)
FREQUENCIES = (1.0, 0.1, 0.01, 0.001)
REACH = 2.0  # of the axis, in root mean square radii


def draw(out: Path) -> Path:
    (figure, row) = panels(len(COUNTS))
    t = np.linspace(0, REACH, 300)
    for axes, electrons in zip(row, COUNTS):
        for omega in FREQUENCIES:
            density = self_consistent(
                DotConfig(kind="dot", electrons=electrons, omega=omega), Coulomb()
            ).density()
            size = density.second_moment**0.5
            axes.plot(t, size**2 * density(density.place(size * t)), label=rf"$\omega$ = {omega:g}")
        axes.set(xlabel="r / R", ylabel=r"$\rho R^2$", title=f"{electrons} electrons")
    row[0].legend()
    return save(figure, out)

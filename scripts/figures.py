"""Draw a figure of the manual, and print the numbers that go with it."""

import argparse
from collections.abc import Callable
from pathlib import Path

from sce_torch.studies import bonds, figures, questions

FIGURES: dict[str, Callable[[Path], Path]] = {
    "dot_rings": figures.dot_rings,
    "wire_jump": figures.wire_jump,
    "lih_dissociation": bonds.lih_dissociation,
    "weak_bonds": bonds.weak_bonds,
    "gradient_coefficient": questions.gradient_coefficient,
    "zero_point_routes": questions.zero_point_routes,
    "comotion_excess": questions.comotion_excess,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("figure", choices=FIGURES)
    parser.add_argument("--out", type=Path, help="default: the figure's name, as a PNG file")
    arguments = parser.parse_args()
    draw = FIGURES[arguments.figure]
    print(draw(arguments.out or Path(f"{arguments.figure}.png")))


if __name__ == "__main__":
    main()

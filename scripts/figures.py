"""Draw a figure of the manual: the rings of a quantum dot, or the jump of the wire's highest eigenvalue."""

import argparse
from pathlib import Path

from sce_torch.studies import figures

FIGURES = {"dot_rings": figures.dot_rings, "wire_jump": figures.wire_jump}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("figure", choices=FIGURES)
    parser.add_argument("--out", type=Path, help="default: the figure's name, as a PNG file")
    arguments = parser.parse_args()
    draw = FIGURES[arguments.figure]
    print(draw(arguments.out or Path(f"{arguments.figure}.png")))


if __name__ == "__main__":
    main()

"""Draw the spin-restricted dissociation of H2: Hartree-Fock, PBE, the mix, SCE and full CI.

The cache is shared with fit_alpha.py, and an interrupted run goes on where it stopped.
"""

import argparse
import sys
from pathlib import Path

from sce_torch.errors import InputError
from sce_torch.studies.figures import h2_dissociation

DISTANCES = (0.8, 1.0, 1.4, 2.0, 3.0, 4.0, 6.0, 8.0, 12.0)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    parser.add_argument("--distances", type=float, nargs="+", default=DISTANCES, help="in bohr")
    parser.add_argument("--alpha", type=float, default=0.5, help="the share of PBE in the mix")
    parser.add_argument("--basis", default="cc-pvtz", help="a name in PySCF's library")
    parser.add_argument("--cache", type=Path, default=Path("runs/benchmark"), help="finished calculations")
    parser.add_argument("--out", type=Path, default=Path("h2_dissociation.png"), help="the figure")
    try:
        h2_dissociation(**vars(parser.parse_args()))
    except (InputError, OSError) as error:
        parser.exit(2, f"error: {error}\n")
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main()

"""Renew docs/reference.csv from a batch of configs/reference, and from that the manual's tables."""

import argparse
from pathlib import Path

from sce_torch.errors import InputError
from sce_torch.studies import reference
from sce_torch.table import read_table

DOCS = Path(__file__).resolve().parent.parent / "docs"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("batch", nargs="?", type=Path, help="its directory; without one, the CSV is kept")
    batch = parser.parse_args().batch
    table = DOCS / "reference.csv"
    page = DOCS / "atoms.md"
    try:
        if batch:
            reference.collect(batch, table)
    except InputError as error:
        parser.exit(2, f"error: {error}\n")
    rows = read_table(table)
    page.write_text(reference.with_tables(page.read_text(), rows))
    reference.draw(list(rows.values()), DOCS / "figures" / "models.png")


if __name__ == "__main__":
    main()

"""The same as `sce-torch paper`: the tables and figures of Mendl and Lin."""

import sys

from sce_torch.cli import main

if __name__ == "__main__":
    sys.exit(main(["paper", *sys.argv[1:]]))

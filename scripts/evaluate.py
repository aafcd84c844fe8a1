"""The same as `sce-torch evaluate`."""

import sys

from sce_torch.cli import main

if __name__ == "__main__":
    sys.exit(main(["evaluate", *sys.argv[1:]]))

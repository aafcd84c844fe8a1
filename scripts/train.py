"""The same as `sce-torch train`."""

import sys

from sce_torch.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))

import sys

from sce_torch.cli import main

sys.exit(main())

"""Sizes beyond which input is refused, before anything large is allocated (docs/configs.md)."""

ELECTRONS = 200
FEWEST_ELECTRONS = 1e-3
NODES = 2**20
WIDTH = 2048  # hidden units of a layer, or knots of a grid
CENTRES = 1000  # atoms or Gaussians
POINTS = 100_000  # of one width
SAMPLE_POINTS = 10**8  # electrons of a sample of a plan
BASIS_FUNCTIONS = 10_000
TABLE_ROWS = 2_000_000
GRID_POINTS = 400**3
FILE_BYTES = 2 * 2**30
CONFIG_BYTES = 2**20
CONFIG_DEPTH = 16
CONFIG_VALUES = 100_000  # after aliases are expanded
XYZ_BYTES = 2**24
DETERMINANTS = 20_000_000  # of a full CI
GRID_SIDE = 2048  # points along one axis of a cube
TABLE_BYTES = 2**28
POWERS = 0.1, 12.0  # of a repulsion 1 / d^s: slower ones are all but constant, and faster ones hard spheres
TABLE_ROWS_OF_W = 8192  # of a tabulated repulsion
HOOKE_FREQUENCIES = 1e-3, 1e3

"""Sizes beyond which input is refused, before anything large is allocated (docs/configs.md)."""

ELECTRONS = 200
NODES = 2**20
WIDTH = 2048  # hidden units of a layer, or knots of a grid
CENTRES = 1000  # atoms or Gaussians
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

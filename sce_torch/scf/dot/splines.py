"""The dot's potential while the loop runs: a cubic spline in r, flat at the centre, inside the box."""

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from sce_torch.arrays import Array
from sce_torch.kernels.forms import Table, cubic_table

OUTSIDE = np.geomspace(1.01, 1e9, 40)  # knots of the table beyond the box, in units of its radius


class Splines:
    """B-splines on `knots` that ascend from 0 to the box's radius. They sum to 1."""

    def __init__(self, knots: Array) -> None:
        self.knots = knots
        self.size = len(knots) + 1
        self._padded = np.pad(knots, 3, mode="edge")
        self._places = np.append(0, np.arange(self.size))  # the first two are one, so that v'(0) = 0

    def __call__(self, coefficients: Array) -> BSpline:
        """The spline, or one for each column."""
        return BSpline(self._padded, coefficients[self._places], 3)

    def sums(self, radii: Array) -> sparse.csr_array:
        """Each spline, summed over each row of radii (K, N): (K, size)."""
        single = BSpline.design_matrix(radii.ravel().clip(max=self.knots[-1]), self._padded, 3)
        rows = single.data, self._places[single.indices], single.indptr[:: radii.shape[1]]
        return sparse.csr_array(rows, shape=(len(radii), self.size))

    def table(self, coefficients: Array, length: float, hartree: float) -> Table:
        """v for the compiled adversary, in a frame. Beyond the box it falls, so that no electron leaves."""
        v = self(hartree * coefficients)
        radius = self.knots[-1]
        value = v(self.knots)
        slope = v(self.knots, 1)
        fall = np.ptp(value) / radius + abs(slope[-1])
        knots = np.append(self.knots, radius * OUTSIDE)
        value = np.append(value, value[-1] - fall * radius * (OUTSIDE - 1))
        slope = np.append(slope, np.full(len(OUTSIDE), -fall))
        return cubic_table(knots / length, value, slope * length, 0.0, True)

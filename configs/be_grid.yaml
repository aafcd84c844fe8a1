# The paper's beryllium, with a spline on a grid.
density: {kind: beryllium_ci}
potential: {kind: grid}
tolerance: 1e-5

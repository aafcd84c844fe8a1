# The paper's beryllium by Adam on all weights, with the adversary in plain torch: the path that a GPU takes.
density: {kind: beryllium_ci}
optimizer: {kind: envelope, steps: 60}
adversary: {kind: torch}
tolerance: 2e-4

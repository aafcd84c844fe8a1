# The paper's trimer, with a network. The paper takes density.electrons=2 to 6.
density: {kind: trimer, electrons: 4}
tolerance: 1e-3

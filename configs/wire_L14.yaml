# The paper's quantum wire. `scf` finds its density with the dual; `train` brackets the exact density.
density: {kind: wire, electrons: 4, L: 14, b: 0.1}
potential: {kind: neural}  # or grid

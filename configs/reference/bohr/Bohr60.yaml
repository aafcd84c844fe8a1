# The 60 lowest orbitals of hydrogen, in the order of n and then l.
density: {kind: bohr, electrons: 60}
tolerance: 1e-4
max_seconds: null

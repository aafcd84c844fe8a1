# The 46 lowest orbitals of hydrogen, in the order of n and then l.
density: {kind: bohr, electrons: 46}
tolerance: 1e-4
max_seconds: null

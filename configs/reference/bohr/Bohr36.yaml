# The 36 lowest orbitals of hydrogen, in the order of n and then l.
density: {kind: bohr, electrons: 36}
tolerance: 1e-4
max_seconds: null

# The 12 lowest orbitals of hydrogen, in the order of n and then l.
density: {kind: bohr, electrons: 12}
tolerance: 3e-5
max_seconds: null

# The 4 lowest orbitals of hydrogen, in the order of n and then l.
density: {kind: bohr, electrons: 4}
tolerance: 3e-5
max_seconds: null

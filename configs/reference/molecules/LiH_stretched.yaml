# Restricted Hartree-Fock, at a bond of 3.5 angstrom.
density:
  kind: pyscf
  geometry: Li 0 0 0; H 0 0 3.5
  unit: angstrom
  basis: cc-pvtz
tolerance: 1e-4
max_seconds: null

# CCSD, at a bond of 2 angstrom.
density:
  kind: pyscf
  geometry: H 0 0 0; H 0 0 2
  unit: angstrom
  basis: cc-pvtz
  method: ccsd
tolerance: 1e-4
max_seconds: null

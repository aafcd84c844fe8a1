# CCSD, at the G2/97 geometry.
density:
  kind: pyscf
  geometry: Li 0 0 1.38653; Li 0 0 -1.38653
  unit: angstrom
  basis: cc-pvtz
  method: ccsd
tolerance: 1e-4
max_seconds: null

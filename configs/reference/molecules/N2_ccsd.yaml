# CCSD, at the G2/97 geometry.
density:
  kind: pyscf
  geometry: N 0 0 0.56499; N 0 0 -0.56499
  unit: angstrom
  basis: cc-pvtz
  method: ccsd
tolerance: 1e-4
max_seconds: null

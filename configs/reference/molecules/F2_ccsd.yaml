# CCSD, at the G2/97 geometry.
density:
  kind: pyscf
  geometry: F 0 0 0.710304; F 0 0 -0.710304
  unit: angstrom
  basis: cc-pvtz
  method: ccsd
tolerance: 1e-4
max_seconds: null

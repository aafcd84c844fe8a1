# CCSD, at the G2/97 geometry.
density:
  kind: pyscf
  geometry: O 0 0 0.493003; C 0 0 -0.657337
  unit: angstrom
  basis: cc-pvtz
  method: ccsd
tolerance: 1e-4
max_seconds: null

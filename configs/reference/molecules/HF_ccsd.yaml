# CCSD, at the G2/97 geometry.
density:
  kind: pyscf
  geometry: F 0 0 0.093389; H 0 0 -0.840502
  unit: angstrom
  basis: cc-pvtz
  method: ccsd
absolute_tolerance: 1.6e-3
max_seconds: null

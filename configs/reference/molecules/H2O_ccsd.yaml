# CCSD, at the G2/97 geometry.
density:
  kind: pyscf
  geometry: O 0 0 0.119262; H 0 0.763239 -0.477047; H 0 -0.763239 -0.477047
  unit: angstrom
  basis: cc-pvtz
  method: ccsd
absolute_tolerance: 1.6e-3
max_seconds: null

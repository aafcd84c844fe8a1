# Restricted open-shell Hartree-Fock, at the G2/97 geometry.
density:
  kind: pyscf
  geometry: O 0 0 0.108786; H 0 0 -0.870284
  unit: angstrom
  basis: cc-pvtz
  spin: 1
absolute_tolerance: 1.6e-3
max_seconds: null

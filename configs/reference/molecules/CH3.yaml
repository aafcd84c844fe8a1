# Restricted open-shell Hartree-Fock, at the G2/97 geometry.
density:
  kind: pyscf
  geometry: C 0 0 0; H 0 1.07841 0; H 0.93393 -0.539205 0; H -0.93393 -0.539205 0
  unit: angstrom
  basis: cc-pvtz
  spin: 1
absolute_tolerance: 1.6e-3
max_seconds: null

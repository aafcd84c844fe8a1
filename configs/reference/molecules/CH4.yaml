# Restricted Hartree-Fock, at the G2/97 geometry.
density:
  kind: pyscf
  geometry: C 0 0 0; H 0.629118 0.629118 0.629118; H -0.629118 -0.629118 0.629118; H 0.629118 -0.629118 -0.629118; H -0.629118 0.629118 -0.629118
  unit: angstrom
  basis: cc-pvtz
absolute_tolerance: 1.6e-3
max_seconds: null

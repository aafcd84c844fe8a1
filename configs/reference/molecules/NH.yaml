# Restricted open-shell Hartree-Fock, at the G2/97 geometry.
density:
  kind: pyscf
  geometry: N 0 0 0.129929; H 0 0 -0.909501
  unit: angstrom
  basis: cc-pvtz
  spin: 2
absolute_tolerance: 1.6e-3
max_seconds: null

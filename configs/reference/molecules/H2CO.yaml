# Restricted Hartree-Fock, at the G2/97 geometry.
density:
  kind: pyscf
  geometry: O 0 0 0.683501; C 0 0 -0.536614; H 0 0.93439 -1.124164; H 0 -0.93439 -1.124164
  unit: angstrom
  basis: cc-pvtz
tolerance: 1e-4
max_seconds: null

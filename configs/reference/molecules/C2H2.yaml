# Restricted Hartree-Fock, at the G2/97 geometry.
density:
  kind: pyscf
  geometry: C 0 0 0.60808; C 0 0 -0.60808; H 0 0 -1.67399; H 0 0 1.67399
  unit: angstrom
  basis: cc-pvtz
tolerance: 1e-4
max_seconds: null

# Restricted Hartree-Fock, at the G2/97 geometry.
density:
  kind: pyscf
  geometry: C 0 0 0.66748; C 0 0 -0.66748; H 0 0.922832 1.237695; H 0 -0.922832 1.237695; H 0 0.922832 -1.237695; H 0 -0.922832 -1.237695
  unit: angstrom
  basis: cc-pvtz
tolerance: 1e-4
max_seconds: null

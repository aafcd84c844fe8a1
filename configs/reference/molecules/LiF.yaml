# Restricted Hartree-Fock, at the G2/97 geometry.
density:
  kind: pyscf
  geometry: Li 0 0 -1.174965; F 0 0 0.391655
  unit: angstrom
  basis: cc-pvtz
tolerance: 1e-4
max_seconds: null

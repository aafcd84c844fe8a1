# Restricted Hartree-Fock, at the G2/97 geometry.
density:
  kind: pyscf
  geometry: H 0 0 0.368583; H 0 0 -0.368583
  unit: angstrom
  basis: cc-pvtz
tolerance: 1e-4
max_seconds: null

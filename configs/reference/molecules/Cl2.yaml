# Restricted Hartree-Fock, at the G2/97 geometry.
density:
  kind: pyscf
  geometry: Cl 0 0 1.007541; Cl 0 0 -1.007541
  unit: angstrom
  basis: cc-pvtz
tolerance: 1e-4
max_seconds: null

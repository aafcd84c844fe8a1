# Restricted Hartree-Fock, at the G2/97 geometry.
density:
  kind: pyscf
  geometry: C 0 0 0; O 0 0 1.178658; O 0 0 -1.178658
  unit: angstrom
  basis: cc-pvtz
tolerance: 1e-4
max_seconds: null

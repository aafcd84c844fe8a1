# Restricted Hartree-Fock, at the G2/97 geometry.
density:
  kind: pyscf
  geometry: Na 0 0 -1.45166; Cl 0 0 0.93931
  unit: angstrom
  basis: cc-pvtz
tolerance: 1e-4
max_seconds: null

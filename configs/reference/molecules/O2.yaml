# Unrestricted Hartree-Fock, at the G2/97 geometry. The restricted solution loses its axis.
density:
  kind: pyscf
  geometry: O 0 0 0.622978; O 0 0 -0.622978
  unit: angstrom
  basis: cc-pvtz
  spin: 2
  method: uhf
tolerance: 1e-4
max_seconds: null

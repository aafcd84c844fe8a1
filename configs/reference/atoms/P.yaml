# Restricted open-shell Hartree-Fock, spherically averaged.
density:
  kind: pyscf
  geometry: P 0 0 0
  basis: aug-cc-pvqz
  spin: 3
  average: true
tolerance: 3e-5
max_seconds: null

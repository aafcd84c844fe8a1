# Restricted Hartree-Fock.
density:
  kind: pyscf
  geometry: Ca 0 0 0
  basis: cc-pvqz
tolerance: 1e-4
max_seconds: null

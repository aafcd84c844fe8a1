# Restricted Hartree-Fock.
density:
  kind: pyscf
  geometry: Be 0 0 0
  basis: aug-cc-pvqz
tolerance: 3e-5
max_seconds: null

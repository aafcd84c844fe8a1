# Restricted Hartree-Fock.
density:
  kind: pyscf
  geometry: Ne 0 0 0
  basis: aug-cc-pvqz
tolerance: 3e-5
max_seconds: null

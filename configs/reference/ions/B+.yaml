# Restricted Hartree-Fock, in an uncontracted basis.
density:
  kind: pyscf
  geometry: B 0 0 0
  charge: 1
  basis: unc-cc-pvqz
tolerance: 3e-5
max_seconds: null

# Restricted Hartree-Fock, in an uncontracted basis.
density:
  kind: pyscf
  geometry: F 0 0 0
  charge: -1
  basis: unc-aug-cc-pvqz
tolerance: 3e-5
max_seconds: null

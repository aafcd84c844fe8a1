# Restricted Hartree-Fock, in an uncontracted basis.
density:
  kind: pyscf
  geometry: Mg 0 0 0
  charge: 2
  basis: unc-cc-pvqz
tolerance: 3e-5
max_seconds: null

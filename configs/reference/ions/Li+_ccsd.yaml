# CCSD, in an uncontracted basis.
density:
  kind: pyscf
  geometry: Li 0 0 0
  charge: 1
  basis: unc-cc-pvqz
  method: ccsd
tolerance: 3e-5
max_seconds: null

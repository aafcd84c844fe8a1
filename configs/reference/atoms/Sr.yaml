# Restricted Hartree-Fock.
density:
  kind: pyscf
  geometry: Sr 0 0 0
  basis: dyall-v3z
tolerance: 1e-4
max_seconds: null

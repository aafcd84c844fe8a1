# Neon, restricted Hartree-Fock. Needs the pyscf extra.
density: {kind: pyscf, geometry: Ne 0 0 0, basis: aug-cc-pvqz}
tolerance: 1e-4

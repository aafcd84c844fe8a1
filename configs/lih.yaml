# Lithium hydride, restricted Hartree-Fock. Needs the pyscf extra.
density: {kind: pyscf, geometry: Li 0 0 0; H 0 0 3.015, unit: bohr, basis: cc-pvtz}
tolerance: 1.5e-3

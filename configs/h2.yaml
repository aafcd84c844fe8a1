# H2 at 1.4 bohr, restricted Hartree-Fock. Needs the pyscf extra.
density: {kind: pyscf, geometry: H 0 0 -0.7; H 0 0 0.7, unit: bohr, basis: cc-pvtz}
tolerance: 5e-4

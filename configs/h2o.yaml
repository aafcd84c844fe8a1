# Water, restricted Hartree-Fock. Needs the pyscf extra.
density:
  kind: pyscf
  geometry: O 0 0 0; H 0 1.4305 1.1074; H 0 -1.4305 1.1074
  unit: bohr
  basis: cc-pvtz
tolerance: 3e-3

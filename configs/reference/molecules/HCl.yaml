# Restricted Hartree-Fock, at the G2/97 geometry.
density:
  kind: pyscf
  geometry: Cl 0 0 0.07111; H 0 0 -1.208868
  unit: angstrom
  basis: cc-pvtz
tolerance: 1e-4
max_seconds: null

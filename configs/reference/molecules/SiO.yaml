# Restricted Hartree-Fock, at the G2/97 geometry.
density:
  kind: pyscf
  geometry: Si 0 0 0.560846; O 0 0 -0.98148
  unit: angstrom
  basis: cc-pvtz
tolerance: 1e-4
max_seconds: null

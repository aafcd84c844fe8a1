# Restricted Hartree-Fock, at the S22 geometry.
density:
  kind: pyscf
  geometry: O -1.551007 -0.11452 0; H -1.934259 0.762503 0; H -0.599677 0.040712 0; O 1.350625 0.111469 0; H 1.680398 -0.373741 -0.758561; H 1.680398 -0.373741 0.758561
  unit: angstrom
  basis: cc-pvtz
tolerance: 1e-4
max_seconds: null

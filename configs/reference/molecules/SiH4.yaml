# Restricted Hartree-Fock, at the G2/97 geometry.
density:
  kind: pyscf
  geometry: Si 0 0 0; H 0.856135 0.856135 0.856135; H -0.856135 -0.856135 0.856135; H -0.856135 0.856135 -0.856135; H 0.856135 -0.856135 -0.856135
  unit: angstrom
  basis: cc-pvtz
tolerance: 1e-4
max_seconds: null

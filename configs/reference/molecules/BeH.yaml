# Restricted open-shell Hartree-Fock, at the G2/97 geometry.
density:
  kind: pyscf
  geometry: Be 0 0 0.269654; H 0 0 -1.078616
  unit: angstrom
  basis: cc-pvtz
  spin: 1
tolerance: 1e-4
max_seconds: null

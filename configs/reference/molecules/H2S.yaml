# Restricted Hartree-Fock, at the G2/97 geometry.
density:
  kind: pyscf
  geometry: S 0 0 0.102135; H 0 0.974269 -0.817083; H 0 -0.974269 -0.817083
  unit: angstrom
  basis: cc-pvtz
tolerance: 1e-4
max_seconds: null

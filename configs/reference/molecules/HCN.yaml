# Restricted Hartree-Fock, at the G2/97 geometry.
density:
  kind: pyscf
  geometry: C 0 0 -0.511747; N 0 0 0.664461; H 0 0 -1.580746
  unit: angstrom
  basis: cc-pvtz
tolerance: 1e-4
max_seconds: null

# Restricted open-shell Hartree-Fock, at the G2/97 geometry.
density:
  kind: pyscf
  geometry: C 0 0 0.110381; H 0 0.982622 -0.331142; H 0 -0.982622 -0.331142
  unit: angstrom
  basis: cc-pvtz
  spin: 2
absolute_tolerance: 1.6e-3
max_seconds: null

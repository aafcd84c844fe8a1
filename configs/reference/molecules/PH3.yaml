# Restricted Hartree-Fock, at the G2/97 geometry.
density:
  kind: pyscf
  geometry: P 0 0 0.124619; H 0 1.200647 -0.623095; H 1.039791 -0.600323 -0.623095; H -1.039791 -0.600323 -0.623095
  unit: angstrom
  basis: cc-pvtz
tolerance: 1e-4
max_seconds: null

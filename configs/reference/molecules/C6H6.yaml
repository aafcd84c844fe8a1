# Restricted Hartree-Fock, at the G2/97 geometry.
density:
  kind: pyscf
  geometry: C 0 1.395248 0; C 1.20832 0.697624 0; C 1.20832 -0.697624 0; C 0 -1.395248 0; C -1.20832 -0.697624 0; C -1.20832 0.697624 0; H 0 2.48236 0; H 2.149787 1.24118 0; H 2.149787 -1.24118 0; H 0 -2.48236 0; H -2.149787 -1.24118 0; H -2.149787 1.24118 0
  unit: angstrom
  basis: cc-pvtz
tolerance: 1e-4
max_seconds: null

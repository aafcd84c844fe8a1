# Restricted Hartree-Fock, at the G2/97 geometry.
density:
  kind: pyscf
  geometry: C -0.047131 0.664389 0; O -0.047131 -0.758551 0; H -1.092995 0.969785 0; H 0.878534 -1.048458 0; H 0.437145 1.080376 0.891772; H 0.437145 1.080376 -0.891772
  unit: angstrom
  basis: cc-pvtz
tolerance: 1e-4
max_seconds: null

# CCSD, at the G2/97 geometry.
density:
  kind: pyscf
  geometry: N 0 0 0.116489; H 0 0.939731 -0.271808; H 0.813831 -0.469865 -0.271808; H -0.813831 -0.469865 -0.271808
  unit: angstrom
  basis: cc-pvtz
  method: ccsd
absolute_tolerance: 1.6e-3
max_seconds: null

# For `sce-torch interaction-energy`: the water dimer, at the geometry of the S22 set (Jurecka et al., 2006).
density:
  kind: pyscf
  geometry: O -1.551007 -0.11452 0; H -1.934259 0.762503 0; H -0.599677 0.040712 0; O 1.350625 0.111469 0; H 1.680398 -0.373741 -0.758561; H 1.680398 -0.373741 0.758561
  unit: angstrom
  basis: aug-cc-pvdz
fragments: [[0, 1, 2], [3, 4, 5]]

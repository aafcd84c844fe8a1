# Helium, self-consistent Kohn-Sham SCE: sce-torch scf --config he_scf. Needs the pyscf extra.
density: {kind: pyscf, geometry: He 0 0 0, basis: aug-cc-pv5z}
scf: {alpha: 0}

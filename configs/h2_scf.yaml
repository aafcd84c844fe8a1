# H2 at 1.4 bohr, self-consistent Kohn-Sham SCE: sce-torch scf --config h2_scf. Needs the pyscf extra.
density: {kind: pyscf, geometry: H 0 0 -0.7; H 0 0 0.7, unit: bohr, basis: cc-pvtz}
scf: {alpha: 0, gga: pbe}  # E_xc = (1 - alpha) E_xc^SCE + alpha E_xc^GGA

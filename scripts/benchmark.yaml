# The set that fit_alpha.py uses by default. Lengths are in bohr.
# Keys: geometry or xyz, unit, basis (default cc-pvtz), charge, spin, reference (default: computed).
He: {geometry: He 0 0 0, basis: aug-cc-pvtz}
H-: {geometry: H 0 0 0, basis: aug-cc-pvtz, charge: -1}
Li+: {geometry: Li 0 0 0, basis: cc-pcvtz, charge: 1}
Be: {geometry: Be 0 0 0, basis: cc-pcvtz}
LiH: {geometry: Li 0 0 0; H 0 0 3.015, basis: unc-cc-pvtz}  # uncontracted, so that the core can correlate
H2 1.4: {geometry: H 0 0 0; H 0 0 1.4}
H2 2: {geometry: H 0 0 0; H 0 0 2}
H2 3: {geometry: H 0 0 0; H 0 0 3}
H2 4: {geometry: H 0 0 0; H 0 0 4}
H2 6: {geometry: H 0 0 0; H 0 0 6}
H2 12: {geometry: H 0 0 0; H 0 0 12}

# The paper's trimer with its pseudocharge: three Gaussians of width sigma at a distance R from the centre.
density: {kind: trimer, electrons: 4}
potential: {kind: gaussian}
optimizer: {kind: nelder_mead}

# The paper's first ansatz: a pseudocharge of one Gaussian. Compare lower_paper / 4 with its 0.647.
density: {kind: beryllium_ci}
potential: {kind: gaussian, terms: 1}
optimizer: {kind: nelder_mead}

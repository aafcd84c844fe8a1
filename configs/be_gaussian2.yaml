# The paper's second ansatz: two concentric Gaussians. To audit the paper's own parameters, add
#   potential.sigma=[0.4507,1.862] potential.theta=0.6872 max_cycles=0
density: {kind: beryllium_ci}
potential: {kind: gaussian, terms: 2}
optimizer: {kind: nelder_mead}

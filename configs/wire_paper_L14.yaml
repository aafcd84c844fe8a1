# The wire as the paper solves it, for `scf`. Compare lower_paper with its 0.3381.
# The paper stops after 25 iterations, which is short of self-consistency, and the run says so.
density: {kind: wire, electrons: 4, L: 14, b: 0.1}
potential: {kind: grid, spacing: 4, extent: 28}
optimizer: {kind: nelder_mead, steps: 10}
start: hartree  # after the convolved start, v takes nothing from the co-motion functions
max_cycles: 1  # one simplex of about 100 moves in each iteration
nodes: 256
scf: {start: convolved, mixing: linear, share: 0.1, max_iterations: 25}

# The paper's beryllium, with a network.
density: {kind: beryllium_ci}
potential: {kind: neural}    # neural | gaussian | grid
optimizer: {kind: bundle}    # bundle | envelope | nelder_mead
adversary: {kind: auto}      # auto | torch | compiled | reference
tolerance: 2e-5              # stop when (upper - lower) / upper is this small
max_seconds: 600
seed: 0
trainer: {devices: 1}        # passed to lightning.Trainer

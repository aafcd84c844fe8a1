"""`sce-torch batch`: a run for each of many inputs, and one table (docs/batch.md).

Only the processes that it starts import torch.
"""

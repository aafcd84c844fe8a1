"""Densities over Gaussian basis functions, and the PySCF calculations that give them."""

"""Molecules, in a Gaussian basis with PySCF's integrals (docs/kohn_sham.md)."""

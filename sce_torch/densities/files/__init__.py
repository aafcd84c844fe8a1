"""Densities from files: which format a file has, and what its numbers mean."""

"""Figures and exported files made from a run."""

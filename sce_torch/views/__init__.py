"""A finished run as figures, cube files and tables (docs/plots.md)."""

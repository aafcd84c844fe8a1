"""File formats, a module for each. Plain arrays go in and out, in bohr."""

"""The upper bound in a plane and in 3D: configurations flow freely while their common density is held."""

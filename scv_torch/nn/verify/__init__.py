"""Knowing that a fast route does what it stands in for: on the installed PyG, and in `check`."""

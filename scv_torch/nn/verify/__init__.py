"""Knowing that the installed PyG does what the code which stands in for it assumes."""

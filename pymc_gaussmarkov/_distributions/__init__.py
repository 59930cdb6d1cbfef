"""The PyMC variables."""

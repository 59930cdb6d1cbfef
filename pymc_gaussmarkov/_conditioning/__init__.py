"""Conditioning on NumPy arrays, for a block of parameter draws at a time."""

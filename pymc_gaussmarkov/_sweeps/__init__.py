"""Recurrences over rows: written once on symbolic scalars, then compiled and differentiated.

Nothing in this package knows about Gaussian processes.
"""

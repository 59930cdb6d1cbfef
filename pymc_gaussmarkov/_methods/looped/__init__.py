"""The filter for large states, loadings and shared terms: loops, compiled once for all sizes."""

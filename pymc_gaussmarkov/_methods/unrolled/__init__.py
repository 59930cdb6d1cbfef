"""The filter, the smoother and Theorem 1 for a small state, as sweeps that serve any process."""

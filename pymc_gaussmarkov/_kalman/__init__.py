"""The filter, the smoother and Theorem 1, as sweeps that serve any process."""

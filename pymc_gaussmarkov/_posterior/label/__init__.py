"""Step 4: datasets, and their place in a trace."""

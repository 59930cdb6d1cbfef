"""Step 3: the answer, a block of draws at a time."""

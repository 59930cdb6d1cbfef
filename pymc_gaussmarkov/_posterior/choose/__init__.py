"""Step 2: the points, and what is asked at them."""

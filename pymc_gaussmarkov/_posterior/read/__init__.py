"""Step 1: the trace and the model, checked against each other."""

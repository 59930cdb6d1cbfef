"""From a formula and a table to an ordinary model, and from a table to predictions."""

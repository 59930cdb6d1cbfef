"""Many groups that share paths with few distinct x."""

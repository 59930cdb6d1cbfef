"""The exact methods, one to a folder; beside them, their interface and the choice among them."""

"""A process traced into terms, with the rows and values that fill them. All methods read it."""

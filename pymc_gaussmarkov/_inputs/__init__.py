"""The one place where data, as users hold it, becomes checked arrays."""

"""The filter, the smoother and steering for a state of any size. See ``docs/loops.md``."""

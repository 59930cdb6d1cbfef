"""The helpers that run after sampling: from a trace and its model to labelled results."""

"""Discrete time: from one step's transition to that of any whole number of steps."""

"""Default priors, which follow from a parameter's unit and the sizes of the data."""

"""``predictive_model``: a copy of a model whose paths are conditioned on the fitted rows."""

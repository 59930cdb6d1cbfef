"""``sample``: an independence Metropolis sampler for few unknowns. It knows nothing of paths."""

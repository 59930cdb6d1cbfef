"""All the code that Numba compiles, but for the sweeps. It imports nothing that builds graphs."""

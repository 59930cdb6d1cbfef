"""The regression's kernels. `docs/regression.md` has their mathematics."""

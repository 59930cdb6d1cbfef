"""The filters as PyTensor graphs, for log densities, their gradients and prior draws."""

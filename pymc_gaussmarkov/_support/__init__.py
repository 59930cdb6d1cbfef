"""What the rest needs of PyMC, PyTensor and Numba. It knows no statistics."""

"""The pilot: a cheap likelihood without a mesh, its regression, and its Gaussian working values."""

"""The pilot fit, which settles what must be known before there is a mesh. `fit` has the order."""

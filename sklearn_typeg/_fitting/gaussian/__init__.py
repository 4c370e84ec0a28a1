"""The fit of a Gaussian field on a mesh, and the choice of its mesh and parts."""

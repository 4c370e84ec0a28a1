"""The fit of a Gaussian field, and the choice of its mesh and its latent terms."""

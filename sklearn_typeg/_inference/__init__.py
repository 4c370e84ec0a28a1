"""Posteriors, likelihoods, optimisers, the Gibbs sampler and prediction, in internal units."""

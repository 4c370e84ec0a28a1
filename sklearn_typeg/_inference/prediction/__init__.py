"""Predictions from a field on a mesh, and the interfaces that every predictor implements."""

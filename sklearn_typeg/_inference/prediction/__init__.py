"""Predictions from a field on a mesh, and what every predictor offers."""

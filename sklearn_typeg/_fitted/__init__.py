"""Fitted models in the user's units. Each estimator holds one, and nothing else of its fit."""

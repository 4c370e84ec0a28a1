"""Fitted models in the user's units: their encoding, predictions and summary.

Each estimator holds one such model, which is all the state that it needs from its fit.
"""

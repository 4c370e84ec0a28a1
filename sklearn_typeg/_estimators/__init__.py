"""The public estimators, and the way from their arguments to a specification and a fit."""

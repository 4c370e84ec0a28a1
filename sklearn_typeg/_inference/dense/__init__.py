"""The covariance-based models: their likelihood, fit and predictions."""

"""The pilot's cheap likelihood, its regression, and the Gaussian values that it works on."""

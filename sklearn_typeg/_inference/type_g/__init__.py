"""The fit of a type G field, by stochastic gradients."""

"""Fitting a specification, and the search that makes its open choices. `search` has the order."""

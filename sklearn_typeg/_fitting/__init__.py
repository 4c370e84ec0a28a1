"""Fitting a specification, and the search that makes its open choices.

`fit` has the two entry points, and `steps` lists the steps in order.
"""

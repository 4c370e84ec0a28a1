"""The models: operators, noise laws, the nugget, and their parameters.

Functions of parameter values accept a leading batch axis and complex numbers, which is how
`parameters.tangent` differentiates them exactly.
"""

"""Outputs that are fitted in turn, each given the earlier ones, which are its parents.

On the warped scales, z_k = sum_j f_kj(z_j) + trend_k + field_k + nugget_k. Each output is thus an
ordinary model of one output, with its parents as further covariates.
"""

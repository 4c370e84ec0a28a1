"""A penalty that pulls a type G model towards the Gaussian one."""

import numpy as np

from .._typing import Array, Values
from .field import FieldModel

_FIELD_TAIL, _FIELD_SKEW, _NUGGET_TAIL, _NUGGET_SKEW = 1.0, 3.0, 0.5, 0.5
"""Skewness in the field runs away most readily, and heavy measurement noise least harmfully."""


def departures(model: FieldModel, values: Values) -> Array:
    """Distances from the Gaussian model, free of units and of the mesh.

    The penalty is ``shrinkage`` times half the sum of their squares. A field's excess kurtosis
    is proportional to kappa^d / eta, and mu^2 / eta is the share that skewness adds to its
    variance; the nugget's are the same with kappa^d = 1.
    """
    noise, nugget = model.noise, model.nugget
    parts = [values["kappa"][..., :0]]
    if noise.outputs:
        eta = values["eta"][..., noise.owner[noise.outputs]]
        volume = model.operator.kappa(values)[..., noise.outputs] ** -model.operator.mesh.dimension
        tail = 1 / np.sqrt(eta * (1 if noise.across_nodes else volume))
        parts += [_FIELD_TAIL * tail, _FIELD_SKEW * values["mu"][..., noise.outputs] / np.sqrt(eta)]
    if nugget.heavy_tailed:
        tail = 1 / np.sqrt(values["nugget_eta"][..., nugget.owner])
        parts += [_NUGGET_TAIL * tail, _NUGGET_SKEW * values["nugget_mu"] * tail]
    return np.concatenate(parts, axis=-1)

"""The parameters of each part of a model, with their starting values and bounds."""

import numpy as np

from .._model.dependence import correlation_root
from .._model.field import FieldModel
from .._model.parameters import Parameter
from .._typing import Array, Values
from .start import Pilot

Parameters = dict[str, Parameter]

SMALLEST_STD = 1e-3
"""The floor of a nugget, and of a field, as a share of the output's standard deviation."""
_LARGEST_STD, _LONGEST_RANGE, _LARGEST_RHO = 100.0, 10.0, 200.0
_HEAVIEST, _LIGHTEST = 1e-4, 100.0
"""The bounds of eta without its units. At the upper one the noise is as good as normal."""
_LARGEST_ANISOTROPY = 5.0
"""A ratio of about ten, beyond which an isotropic mesh distorts the field."""


def kappa_parameter(pilot: Pilot, nu: Array | float, range_: Array | None = None) -> Parameter:
    root = np.sqrt(8 * nu)
    start = root / (pilot.range_ if range_ is None else range_)
    return Parameter(start, root / (_LONGEST_RANGE * pilot.extent), root / pilot.shortest_range)


def std_parameter(start: Array) -> Parameter:
    return Parameter(start, SMALLEST_STD, _LARGEST_STD)


def rho_parameter(n_outputs: int, free: bool) -> Parameter:
    zeros = np.zeros(n_outputs * (n_outputs - 1) // 2)
    return Parameter(zeros, -_LARGEST_RHO, _LARGEST_RHO, 1.0, free)


def nugget_parameters(pilot: Pilot, correlated: bool) -> Parameters:
    return {
        "nugget_std": std_parameter(pilot.nugget_std),
        "nugget_rho": rho_parameter(len(pilot.sigma), correlated),
    }


def anisotropy_parameter(free: bool) -> Parameter:
    return Parameter(np.zeros(2), -_LARGEST_ANISOTROPY, _LARGEST_ANISOTROPY, 1.0, free)


def matern_parameters(pilot: Pilot, nu: Array, dependent: bool, anisotropic: bool) -> Parameters:
    return {
        "kappa": kappa_parameter(pilot, nu),
        "sigma": std_parameter(pilot.sigma),
        "rho": rho_parameter(len(nu), dependent),
        "anisotropy": anisotropy_parameter(anisotropic),
    }


def long_range_parameters(pilot: Pilot, nu: float, spacing: float, dependent: bool) -> Parameters:
    """The coarse field's range stays above its mesh's `spacing`, or it would become noise."""
    root, range_ = np.sqrt(8 * nu), np.maximum(2 * pilot.range_, 4 * spacing)
    lowest = root / (_LONGEST_RANGE * pilot.extent)
    return {
        "long_kappa": Parameter(root / range_, lowest, root / (2 * spacing)),
        "long_sigma": std_parameter(0.7 * pilot.sigma),
        "long_rho": rho_parameter(len(range_), dependent),
    }


def type_g_parameters(model: FieldModel, gaussian: Values, rotated: bool) -> Parameters:
    """What a type G model adds to the Gaussian one whose estimates are `gaussian`."""
    noise, nugget, p = model.noise, model.nugget, model.operator.n_outputs
    output, parameters = np.arange(p), {}
    parameters["theta"] = Parameter(0 * gaussian["rho"], -2 * np.pi, 2 * np.pi, 1.0, rotated)
    # An output that is constant, or a copy of others, has no noise whose tails could be
    # estimated: the likelihood would grow without bound as they got heavier.
    own_share = np.diag(correlation_root(gaussian["rho"], p))
    has_field = (gaussian["sigma"] > 2 * SMALLEST_STD) & (own_share > 2 / _LARGEST_RHO)
    has_noise = has_field | (gaussian["nugget_std"] > 10 * SMALLEST_STD)
    if noise.outputs:
        dimension, mixed = model.operator.mesh.dimension, np.isin(output, noise.outputs)
        unit = gaussian["kappa"] ** (0 if noise.across_nodes else dimension)
        start, own = np.where(has_field, 1, _LIGHTEST) * unit, mixed & (noise.owner == output)
        parameters["eta"] = Parameter(
            start, _HEAVIEST * unit, _LIGHTEST * unit, free=own & has_field
        )
        scale = gaussian["kappa"] ** (dimension / 2)
        parameters["mu"] = Parameter(np.zeros(p), -30 * scale, 30 * scale, scale, mixed & has_field)
    if nugget.heavy_tailed:
        start, own = np.where(has_noise, 2, _LIGHTEST), has_noise & (nugget.owner == output)
        parameters["nugget_eta"] = Parameter(start, _HEAVIEST, _LIGHTEST, free=own)
        parameters["nugget_mu"] = Parameter(np.zeros(p), -30.0, 30.0, 1.0, has_noise)
    return parameters


def without_nugget(values: Values) -> Values:
    return {name: value for name, value in values.items() if not name.startswith("nugget")}

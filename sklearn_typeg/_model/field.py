"""The whole model: K w = noise, y = B beta + A w + nugget."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .._typing import Array, Values
from .component import Prior
from .noise import DrivingNoise, Sharing
from .nugget import Nugget
from .operator import Operator


@dataclass(frozen=True)
class FieldModel:
    """The operator K, its driving noise and the nugget: a model without parameter values."""

    operator: Operator
    noise: DrivingNoise
    nugget: Nugget

    @classmethod
    def gaussian(cls, operator: Operator, nugget: Nugget) -> "FieldModel":
        normal = Sharing(("normal",) * operator.n_outputs)
        return cls(operator, DrivingNoise(operator, normal), nugget)

    @property
    def is_gaussian(self) -> bool:
        return not (self.noise.outputs or self.nugget.heavy_tailed)


@dataclass(frozen=True)
class Field:
    """A model at one set of parameter values."""

    model: FieldModel
    values: Values

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """The sparse operator K."""
        operator = self.model.operator
        return operator.matrix(operator.coefficients(self.values))

    @cached_property
    def transposed(self) -> sparse.csc_array:
        return self.matrix.T

    @cached_property
    def prior(self) -> Prior:
        return self.model.operator.prior(self.values)

    @cached_property
    def nugget_covariance(self) -> Array:
        return self.model.nugget.covariance(self.values)

    @property
    def noise_covariance(self) -> Array:
        """The covariance per unit volume of the white part of the outputs' noises."""
        noise = self.model.noise
        skew = noise.skew_variance(self.values)
        return np.eye(len(skew)) + (0 if noise.across_nodes else skew)

    @cached_property
    def site_covariance(self) -> Array:
        """The field's p x p covariance between the outputs at one site, without the nugget."""
        return self.covariance(np.zeros((1, self.model.operator.geometry.n_axes)))[0]

    def covariance(self, lags: Array) -> Array:
        """The field's covariance at vectors `lags`, without the mesh's error; shape (m, p, p)."""
        operator, noise = self.model.operator, self.model.noise
        covariance = operator.covariance(self.values, lags, self.noise_covariance)
        if noise.across_nodes:  # With one v for all nodes, mu (v - h) shifts the whole field.
            level = operator.transfer(self.values, np.zeros(1))[0]
            covariance = covariance + level @ noise.skew_variance(self.values) @ level.T
        return covariance

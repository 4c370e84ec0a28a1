"""The operator of a Matérn-SPDE field, or of a sum of them on ever coarser meshes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._inference.prediction.field import FittedField
from .._inference.prediction.in_space import FieldInSpace
from .._inference.prediction.process import FittedComponent
from .._model.component import BlockDiagonal, Prior
from .._model.matern_block import BlockPrior, MaternBlock
from .._model.operator import Operator
from .._model.spectrum import Spectrum
from .._threads import together
from .._typing import Array, Values


class MaternOperator(Operator):
    """K = [[K_1, -K_1 P, 0], [0, K_2, -K_2 P], [0, 0, K_3]], for as many blocks as there are.

    P interpolates from each mesh to the one before it. A block's weights are thus the sum of its
    own field and all later ones, so observations and predictions need only the first mesh. Type G
    noise drives the first block; the others are Gaussian.
    """

    def __init__(self, blocks: Sequence[MaternBlock]) -> None:
        self.blocks, p = blocks, blocks[0].p
        self._starts = np.cumsum([0] + [block.n * p for block in blocks])
        self._projectors, terms = [], []
        for k, block in enumerate(blocks):
            terms += block.terms(self._starts[k], self._starts[k])
            if k + 1 < len(blocks):
                coarse = blocks[k + 1].elements.mesh
                projector = coarse.locate(block.elements.mesh.points).projector(coarse.n_nodes)
                terms += block.terms(self._starts[k], self._starts[k + 1], projector)
                self._projectors.append(sparse.kron(projector, sparse.eye_array(p), "csr"))
        h = np.repeat(np.concatenate([block.elements.h for block in blocks]), p)
        super().__init__(blocks[0].elements, p, h, len(h), terms)

    @property
    def points(self) -> Array:
        return self.mesh.isotropic(np.concatenate([x.elements.mesh.points for x in self.blocks]))

    def analyse(self) -> None:
        elements = [block.elements for block in self.blocks]
        together(super().analyse, lambda: [x.cholesky for x in elements], worthwhile=self.is_large)

    def fitted(self, field: FittedField) -> FittedComponent:
        return FieldInSpace(field)

    def coefficients(self, values: Values) -> Array:
        each = [block.coefficients(values) for block in self.blocks]
        return np.concatenate([x for own in each for x in (own, -own)][:-1], axis=-1)

    def prior(self, values: Values) -> Prior:
        priors = [BlockPrior(block, values) for block in self.blocks]
        return _SumPrior(priors, self._starts[1:-1], self._projectors) if priors[1:] else priors[0]

    def transfer(self, values: Values, eigenvalues: Array) -> Array:
        return self.blocks[0].transfer(values, eigenvalues)

    def kappa(self, values: Values) -> Array:
        return self.blocks[0].kappa(values)

    @property
    def scale(self) -> Array | None:
        return self.blocks[0].scale

    @property
    def activity(self) -> Array | None:
        block = self.blocks[0]
        if block.scale is None and block.levelled_at is None:
            return None
        return ((1 if block.scale is None else block.scale) / np.maximum(block.inflation, 1)) ** 2

    def variance_factor(self, values: Values, noise: Array) -> Array:
        if self.scale is None:
            return super().variance_factor(values, noise)
        no_lag, variances = np.zeros((1, self.mesh.points.shape[1])), []
        for k, block in enumerate(self.blocks):
            sill = np.diag(block.covariance(values, no_lag, np.eye(block.p) if k else noise)[0])
            variances.append((sill * block.variance_factor(values)).ravel())
        whole = _summed(variances, self._projectors)[: self.scale.size].reshape(self.scale.shape)
        return whole / np.diag(self.covariance(values, no_lag, noise)[0])

    def longest_range(self, values: Values) -> float:
        usual = 2 - self.mesh.dimension / 2
        ranges = (np.sqrt(8 * (usual + 2 * x.softness)) / x.kappa(values) for x in self.blocks)
        return float(max(one.max() for one in ranges))

    def whole_spectrum(self, values: Values, noise: Array) -> Spectrum:
        spectra = [block.spectrum(values, np.eye(self.n_outputs)) for block in self.blocks[1:]]
        first = self.spectrum(values, noise)
        return lambda eigenvalues: sum((one(eigenvalues) for one in spectra), first(eigenvalues))

    def covariance(self, values: Values, lags: Array, noise: Array) -> Array:
        return self.blocks[0].covariance(values, lags, noise) + self.gaussian_rest(values, lags)

    def gaussian_rest(self, values: Values, lags: Array) -> Array:
        """The covariance of all fields but the first."""
        white, rest = np.eye(self.n_outputs), np.zeros((len(lags), self.n_outputs, self.n_outputs))
        return sum((block.covariance(values, lags, white) for block in self.blocks[1:]), rest)


@dataclass(frozen=True)
class _SumPrior(BlockDiagonal):
    """K is block triangular, so its determinant is that of the blocks alone."""

    projectors: list[sparse.csr_array]

    def solve(self, rhs: Array, v: Array) -> Array:
        loads = np.split(rhs, self.cuts)
        for k, projector in enumerate(self.projectors):
            loads[k + 1] = loads[k + 1] + projector.T @ loads[k]
        each = zip(self.priors, loads, np.split(v, self.cuts))
        return _summed([prior.solve(load, own) for prior, load, own in each], self.projectors)

    def field(self, noise: Array) -> Array:
        each = zip(self.priors, np.split(noise, self.cuts))
        return _summed([prior.field(own) for prior, own in each], self.projectors)


def _summed(fields: list[Array], projectors: list[sparse.csr_array]) -> Array:
    """The weights, from each block's own field."""
    for k in reversed(range(len(projectors))):
        fields[k] = fields[k] + projectors[k] @ fields[k + 1]
    return np.concatenate(fields)

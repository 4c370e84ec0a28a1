"""A Matérn field plus a second, Gaussian one of longer range on a coarse mesh."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._mesh import Elements
from .._typing import Array, Values
from .matern_operator import BlockPrior, MaternBlock
from .operator import Operator, Prior
from .spectrum import isotropic_covariance


class LongRangeOperator(Operator):
    """K = [[K_f, -K_f P], [0, K_c]], where P interpolates from the coarse mesh to the fine one.

    The first weights are the sum of both fields, so observations and predictions need only the
    fine mesh. The coarse field is isotropic, has alpha = 2, and its parameters start "long_".
    """

    def __init__(self, fine: MaternBlock, coarse: Elements) -> None:
        self.block, elements, p = fine, fine.elements, fine.p
        tied = "diagonal" if fine.dependence == "diagonal" else "triangular"
        self.coarse = MaternBlock(coarse, np.full(p, 2), tied, "long_")
        projector = coarse.mesh.locate(elements.mesh.points).projector(coarse.mesh.n_nodes)
        self._projector = sparse.kron(projector, sparse.eye_array(p), "csr")
        h, split = np.repeat(np.concatenate([elements.h, coarse.h]), p), fine.n * p
        terms = fine.terms(0, 0) + fine.terms(0, split, projector) + self.coarse.terms(split, split)
        super().__init__(elements, p, h, len(h), terms)

    @property
    def points(self) -> Array:
        return np.concatenate([self.mesh.points, self.coarse.elements.mesh.points])

    def coefficients(self, values: Values) -> Array:
        fine = self.block.coefficients(values)
        return np.concatenate([fine, -fine, self.coarse.coefficients(values)], axis=-1)

    def prior(self, values: Values) -> Prior:
        fine, coarse = BlockPrior(self.block, values), BlockPrior(self.coarse, values)
        return _SumPrior(fine, coarse, self._projector)

    def transfer(self, values: Values, eigenvalues: Array) -> Array:
        return self.block.transfer(values, eigenvalues)

    def covariance(self, values: Values, lags: Array, noise: Array) -> Array:
        return self.coarse_covariance(values, lags) + super().covariance(values, lags, noise)

    def coarse_covariance(self, values: Values, lags: Array) -> Array:
        def spectrum(eigenvalues: Array) -> Array:
            transfer = self.coarse.transfer(values, eigenvalues)
            return transfer @ transfer.swapaxes(1, 2)

        kappa, distances = float(values["long_kappa"].min()), np.linalg.norm(lags, axis=-1)
        return isotropic_covariance(spectrum, self.mesh, kappa, distances)


@dataclass(frozen=True)
class _SumPrior:
    fine: Prior
    coarse: Prior
    projector: sparse.csr_array

    @property
    def log_det(self) -> float:
        return self.fine.log_det + self.coarse.log_det

    def log_det_gradient(self, probe: Values) -> Array:
        return self.fine.log_det_gradient(probe) + self.coarse.log_det_gradient(probe)

    def solve(self, rhs: Array, v: Array) -> Array:
        split = self.projector.shape[0]
        coarse = self.coarse.solve(rhs[split:] + self.projector.T @ rhs[:split], v[split:])
        return self._sum(self.fine.solve(rhs[:split], v[:split]), coarse)

    def field(self, noise: Array) -> Array:
        split = self.projector.shape[0]
        return self._sum(self.fine.field(noise[:split]), self.coarse.field(noise[split:]))

    def _sum(self, fine: Array, coarse: Array) -> Array:
        return np.concatenate([fine + self.projector @ coarse, coarse])

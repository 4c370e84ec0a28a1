"""The operator of the multivariate Matérn-SPDE field (Bolin and Wallin 2020, equation 20)."""

from functools import cached_property
from itertools import product
from math import lgamma, log, pi

import numpy as np
from scipy import sparse

from .._mesh import Elements
from .._typing import Array, Values
from .anisotropy import stiffness_weights
from .dependence import correlation_root, dependence_matrix
from .operator import Operator, Prior, Term
from .parameters import tangent


class MaternBlock:
    """One field's K = (D kron I) blockdiag(L_1 .. L_p), L = c C (C^-1 G + kappa^2)^(alpha / 2).

    Its parameters are `kappa`, `sigma`, `rho`, `theta` and `anisotropy`, after a `prefix`.
    """

    def __init__(self, elements: Elements, alpha: Array, dependence: str, prefix: str = "") -> None:
        self.elements, self.alpha, self.dependence, self.prefix = (
            elements,
            alpha,
            dependence,
            prefix,
        )
        self.p, self.n = len(alpha), elements.mesh.n_nodes
        self.cells = [
            (i, j)
            for i, j in product(range(self.p), repeat=2)
            if i == j or dependence == "general" or (dependence == "triangular" and j < i)
        ]
        d = elements.mesh.dimension
        self.nu = alpha - d / 2
        self._log_gamma = np.array([lgamma(a - d / 2) - lgamma(a) for a in alpha])
        self._log_gamma -= d / 2 * log(4 * pi)
        self._n_parts = 2 if prefix else 1 + len(elements.stiffness)

    def terms(self, row: int, column: int, right: sparse.csr_array | None = None) -> list[Term]:
        """The terms of K, or of K `right`, placed from a row and a column on."""
        parts = [self.elements.mass, *self.elements.stiffness][: self._n_parts]
        powers = {2: parts}
        if 4 in self.alpha:
            inverse_mass = sparse.diags_array(1 / self.elements.h)
            powers[4] = [one @ inverse_mass @ other for one, other in product(parts, repeat=2)]
        for alpha, matrices in powers.items():
            powers[alpha] = [(one if right is None else one @ right).tocoo() for one in matrices]
        nodes = self.p * np.arange(self.n), self.p * np.arange(powers[2][0].shape[1])
        return [
            Term(matrix, row + nodes[0] + i, column + nodes[1] + j)
            for i, j in self.cells
            for matrix in powers[self.alpha[j]]
        ]

    def coefficients(self, values: Values) -> Array:
        mixing, weights = self.mixing(values), self.weights(values)
        columns = []
        for i, j in self.cells:
            own = weights[..., j, :]
            if self.alpha[j] == 4:
                squared = own[..., :, None] * own[..., None, :]
                own = squared.reshape(*own.shape[:-1], self._n_parts**2)
            columns.append(mixing[..., i, j, None] * own)
        return np.concatenate(columns, axis=-1)

    def log_scale(self, values: Values) -> Array:
        """log c, which gives each output the standard deviation sigma."""
        kappa, sigma = values[self.prefix + "kappa"], values[self.prefix + "sigma"]
        return self._log_gamma / 2 - self.nu * np.log(kappa) - np.log(sigma)

    def mixing(self, values: Values) -> Array:
        """D diag(c)."""
        rho = values[self.prefix + "rho"]
        theta = values.get(self.prefix + "theta", 0 * rho)
        return dependence_matrix(rho, theta, self.p) * np.exp(self.log_scale(values))[..., None, :]

    def weights(self, values: Values) -> Array:
        """For each output, the multiples of C and the parts of G in kappa^2 C + G."""
        kappa = values[self.prefix + "kappa"]
        weights = np.ones((*kappa.shape, self._n_parts), kappa.dtype)
        weights[..., 0] = kappa**2
        if self._n_parts > 2:
            weights[..., 1:] = stiffness_weights(values["anisotropy"])[..., None, :]
        return weights

    def transfer(self, values: Values, eigenvalues: Array) -> Array:
        response = (values[self.prefix + "kappa"] ** 2 + eigenvalues[:, None]) ** (-self.alpha / 2)
        return response[:, :, None] * np.linalg.inv(self.mixing(values))


class BlockPrior:
    """A `MaternBlock` at given parameters. It factorises only the small kappa^2 C + G."""

    def __init__(self, block: MaternBlock, values: Values) -> None:
        self._block, self._values, self._h = block, values, block.elements.h
        weights = block.weights(values)
        self._parts = block.elements.on_pattern[: weights.shape[1]]
        self._factors = [block.elements.cholesky.factor(row @ self._parts) for row in weights]

    @property
    def log_det(self) -> float:
        block = self._block
        shifted = np.array([factor.log_det for factor in self._factors])
        mass = (block.alpha - 1).sum() * np.log(self._h).sum()
        return float(self._log_det_mixing(self._values) + block.alpha @ shifted - mass)

    def log_det_gradient(self, probe: Values) -> Array:
        change = (self._block.weights(probe) * self._traces).sum(axis=-1) @ self._block.alpha
        return tangent(self._log_det_mixing(probe) + change)

    def solve(self, rhs: Array, v: Array) -> Array:
        noise = self._unmixing.T @ self._smooth(rhs.reshape(self._block.n, self._block.p, -1))
        return self.field(v[:, None] * noise.reshape(rhs.shape))

    def field(self, noise: Array) -> Array:
        mixed = self._unmixing @ noise.reshape(self._block.n, self._block.p, -1)
        return self._smooth(mixed).reshape(noise.shape)

    def _log_det_mixing(self, values: Values) -> Array:
        block = self._block
        root = correlation_root(values[block.prefix + "rho"], block.p)
        return 2 * block.n * (block.log_scale(values) - np.log(root.diagonal(0, -2, -1))).sum(-1)

    @cached_property
    def _unmixing(self) -> Array:
        return np.linalg.inv(self._block.mixing(self._values))

    @cached_property
    def _traces(self) -> Array:
        """tr((kappa^2 C + G)^-1 M) for each output, and each M of C and the parts of G."""
        twice = self._block.elements.pattern.multiplicity
        return np.array([self._parts @ (twice * one.selected_inverse()) for one in self._factors])

    def _smooth(self, loads: Array) -> Array:
        """Apply (L / c)^-1 to each output of an array of shape (n, p, columns)."""
        out = np.empty(loads.shape)
        for k, factor in enumerate(self._factors):
            out[:, k] = factor.solve(loads[:, k])
            if self._block.alpha[k] == 4:
                out[:, k] = factor.solve(self._h[:, None] * out[:, k])
        return out


class MaternOperator(Operator):
    """One Matérn field."""

    def __init__(self, block: MaternBlock) -> None:
        self.block, h = block, np.repeat(block.elements.h, block.p)
        super().__init__(block.elements, block.p, h, len(h), block.terms(0, 0))

    def coefficients(self, values: Values) -> Array:
        return self.block.coefficients(values)

    def prior(self, values: Values) -> Prior:
        return BlockPrior(self.block, values)

    def transfer(self, values: Values, eigenvalues: Array) -> Array:
        return self.block.transfer(values, eigenvalues)

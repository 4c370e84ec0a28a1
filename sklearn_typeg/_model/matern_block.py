"""One Matérn-SPDE field on one mesh, its prior, and the levelling of its variance at a shore."""

from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product

import numpy as np
from scipy import sparse, special

from .._linalg import Factor
from .._mesh import Elements
from .._typing import Array, Values
from .component import MatrixTerm
from .dependence import correlation_root, dependence_matrix, nonzero_entries
from .parameters import tangent
from .rational import log_variance
from .spectrum import Spectrum, isotropic_covariance, spectrum_of

_FIRST = np.array([0.95, 1.05])
"""Two near multiples of the shift kappa^2, which stand for that double shift in `inflation`.

Taking a double shift as two near ones hardly changes the ratio of variances.
"""
_SECOND = np.array([1.1, 1.3])
"""Two near multiples of a smooth field's second double shift, kappa^2 / softness; see `_FIRST`."""
_APART = 1 - 1e-4
"""The softness from which `MaternBlock.green` takes the operator's two shifts to be equal."""


def inflation(elements: Elements, kappa: float, softness: float) -> Array:
    """The field's standard deviation at each node of a 2-D mesh, over that far from any shore.

    Over the eigenpairs of G, the variance is a sum of phi^2 / prod(a + lambda), with each of the
    operator's shifts a twice. By partial fractions that is a divided difference in a of the
    diagonal of (a C + G)^-1, which unlike the field's own precision is well conditioned. In the
    plane that diagonal is a constant less log(a) / 4 pi.
    """
    shifts = kappa**2 * (np.append(_FIRST, _SECOND / softness) if softness else _FIRST)
    weights = 1 / (shifts - shifts[:, None] + np.eye(len(shifts))).prod(axis=1)
    parts, diagonal = elements.on_pattern, elements.pattern.indptr[1:] - 1
    factors = (elements.cholesky.factor(np.array([shift, 1]) @ parts) for shift in shifts)
    variance = weights @ np.array([factor.selected_inverse()[diagonal] for factor in factors])
    return np.sqrt(variance / (weights @ -np.log(shifts) / (4 * np.pi)))


@dataclass(frozen=True)
class MaternBlock:
    """The operator of one Matérn-SPDE field of p outputs, on a mesh with mass C and stiffness G.

    K = (D kron I) blockdiag(L_1 .. L_p), with L = c (kappa^2 C + G) C^-1 (kappa^2 C + s G).

    An output whose `softness` s is zero lacks the last two factors, and has alpha = 2; s = 1 gives
    alpha = 4. The parameters are `kappa`, `sigma`, `rho` and `theta` after a `prefix`, the first
    two times this block's own factors. G is that of the mesh's metric. A `scale`, of shape
    (nodes, p), divides the rows of each L, and so multiplies the noise that drives it.
    On a mesh with a shore, the columns are multiplied by `inflation`, which levels the variance.
    """

    elements: Elements
    softness: Array
    dependence: str
    prefix: str = ""
    kappa_factor: Array | float = 1.0
    sigma_factor: Array | float = 1.0
    scale: Array | None = None
    levelled_at: Array | None = None
    """Each output's `kappa` at which the variance is levelled along a shore; None if it is not."""
    levelled_isotropically: bool = False
    """Whether the levelling of the variance ignores the mesh's metric; see `Domain.isotropic`."""

    @property
    def p(self) -> int:
        return len(self.softness)

    @property
    def n(self) -> int:
        return self.elements.mesh.n_nodes

    @cached_property
    def inflation(self) -> Array:
        """The factor by which a shore would raise each standard deviation, shape (nodes, p).

        It is one unless the variance is levelled.
        """
        if self.levelled_at is None:
            return np.ones((self.n, self.p))
        by_output = zip(self.levelled_at * self.kappa_factor, self.softness)
        elements = self.elements.without_metric() if self.levelled_isotropically else self.elements
        return np.column_stack([inflation(elements, *shifts) for shifts in by_output])

    @cached_property
    def cells(self) -> list[tuple[int, int]]:
        """The entries (i, j) of the dependence matrix D that may be non-zero."""
        return nonzero_entries(self.dependence, self.p)

    def terms(
        self, row: int, column: int, right: sparse.csr_array | None = None
    ) -> list[MatrixTerm]:
        """The terms of K, or of K times `right`, placed from `row` and `column` of a larger K."""
        parts = [self.elements.mass, self.elements.stiffness]
        by_order = [parts]
        if self.softness.any():
            inverse_mass = sparse.diags_array(1 / self.elements.h)
            by_order.append(
                [first @ inverse_mass @ second for first, second in product(parts, repeat=2)]
            )
        matrices = [
            [self._scaled(matrix, j, right) for matrix in by_order[bool(softness)]]
            for j, softness in enumerate(self.softness)
        ]
        rows, columns = self.p * np.arange(self.n), self.p * np.arange(matrices[0][0].shape[1])
        return [
            MatrixTerm(matrix, row + rows + i, column + columns + j)
            for i, j in self.cells
            for matrix in matrices[j]
        ]

    def coefficients(self, values: Values) -> Array:
        """The coefficient of each of the `terms`, along the last axis."""
        mixing, (first, second) = self.mixing(values), self.weights(values)
        columns = []
        for i, j in self.cells:
            multiples = first[..., j, :]
            if self.softness[j]:
                squared = multiples[..., :, None] * second[..., j, None, :]
                multiples = squared.reshape(*multiples.shape[:-1], multiples.shape[-1] ** 2)
            columns.append(mixing[..., i, j, None] * multiples)
        return np.concatenate(columns, axis=-1)

    def kappa(self, values: Values) -> Array:
        return values[self.prefix + "kappa"] * self.kappa_factor

    def log_scale(self, values: Values) -> Array:
        """The log of the factor c in each L, which gives the output its standard deviation."""
        power = np.where(self.softness, 4, 2) - self.elements.mesh.dimension / 2
        sigma = values[self.prefix + "sigma"] * self.sigma_factor
        return self._log_variance / 2 - power * np.log(self.kappa(values)) - np.log(sigma)

    def mixing(self, values: Values) -> Array:
        """The p x p matrix D diag(c), which scales and mixes the outputs' operators."""
        rho = values[self.prefix + "rho"]
        theta = values.get("theta", 0 * rho) if self.dependence == "general" else 0 * rho
        return dependence_matrix(rho, theta, self.p) * np.exp(self.log_scale(values))[..., None, :]

    def weights(self, values: Values) -> tuple[Array, Array]:
        """The multiples of C and of G in either factor of L, as two arrays (..., p, 2)."""
        kappa = self.kappa(values)
        first = np.ones((*kappa.shape, 2), kappa.dtype)
        first[..., 0] = kappa**2
        second = first.copy()
        second[..., 1:] *= self.softness[:, None]
        return first, second

    def transfer(self, values: Values, eigenvalues: Array) -> Array:
        """Each output's response to each white noise at each eigenvalue, shape (m, p, p)."""
        squared, column = self.kappa(values) ** 2, eigenvalues[:, None]
        symbol = (squared + column) * np.where(self.softness, squared + self.softness * column, 1)
        return np.linalg.inv(self.mixing(values)) / symbol[:, :, None]

    def spectrum(self, values: Values, noise: Array) -> Spectrum:
        """The spectrum of the exact field, given the white noises' p x p covariance."""
        return spectrum_of(partial(self.transfer, values), noise)

    def covariance(self, values: Values, lags: Array, noise: Array) -> Array:
        """The covariance of the exact field at vectors `lags`, shape (m, p, p)."""
        kappa, distances = float(self.kappa(values).min()), self.elements.geometry.lengths(lags)
        return isotropic_covariance(
            self.spectrum(values, noise), self.elements.geometry, kappa, distances
        )

    def green(self, values: Values, radius: Array) -> Array:
        """The Green's function of each output's L / c, shape (radii, p)."""
        d, kappa, r = self.elements.mesh.dimension, self.kappa(values), radius[:, None]

        def of_order(alpha: int, kappa: Array) -> Array:
            order = (alpha - d) / 2
            front = 2 ** (1 - alpha / 2) / (2 * np.pi) ** (d / 2)
            return front * (r / kappa) ** order * special.kv(order, kappa * r)

        soft = np.where((self.softness > 0) & (self.softness < _APART), self.softness, 0.5)
        between = (of_order(2, kappa) - of_order(2, kappa / np.sqrt(soft))) / (
            kappa**2 * (1 - soft)
        )
        smooth = np.where(self.softness < _APART, between, of_order(4, kappa))
        return np.where(self.softness, smooth, of_order(2, kappa))

    def variance_factor(self, values: Values) -> Array:
        """The factor by which the local `scale` changes the prior variance, shape (nodes, p).

        It is the average of scale^2 under the squared Green's function, for which
        (1 - a Laplacian)^-1 stands in, with the a that gives the same width.
        """
        assert self.scale is not None
        elements, alpha = self.elements, 2 + 2 * np.sqrt(self.softness)
        widths = alpha * (alpha - elements.mesh.dimension / 2) / (4 * (alpha + 1))
        factors = np.empty(self.scale.shape)
        for k, a in enumerate(widths / self.kappa(values) ** 2):
            smoother = elements.cholesky.factor(np.array([1, a]) @ elements.on_pattern)
            factors[:, k] = smoother.solve(elements.h * self.scale[:, k] ** 2)
        return np.maximum(factors, self.scale.min(axis=0) ** 2)

    def _scaled(
        self, matrix: sparse.csr_array, output: int, right: sparse.csr_array | None
    ) -> sparse.coo_array:
        """Multiply a matrix by `inflation` and then `right`, and divide its rows by `scale`."""
        if self.levelled_at is not None:
            matrix = matrix @ sparse.diags_array(self.inflation[:, output])
        matrix = (matrix if right is None else matrix @ right).tocoo()
        if self.scale is None:
            return matrix
        entries = matrix.data / self.scale[matrix.row, output]
        return sparse.coo_array((entries, (matrix.row, matrix.col)), matrix.shape)

    @cached_property
    def _log_variance(self) -> Array:
        return np.array(
            [log_variance(softness, self.elements.mesh.dimension) for softness in self.softness]
        )


class BlockPrior:
    """The `Prior` of a `MaternBlock`. It factorises only the small factors of each L."""

    def __init__(self, block: MaternBlock, values: Values) -> None:
        self._block, self._values, self._h = block, values, block.elements.h
        self._parts, cholesky = block.elements.on_pattern, block.elements.cholesky
        self._scale = np.ones((1, 1, 1)) if block.scale is None else block.scale[..., None]
        self._factors: list[list[Factor]] = []
        for first, second, softness in zip(*block.weights(values), block.softness):
            factors = [cholesky.factor(first @ self._parts)]
            if softness:
                factors.append(
                    factors[0] if softness == 1 else cholesky.factor(second @ self._parts)
                )
            self._factors.append(factors)

    @property
    def log_det(self) -> float:
        factors = [factor for of_output in self._factors for factor in of_output]
        mass = (2 * len(factors) - self._block.p) * np.log(self._h).sum()
        shifted = 2 * (sum(factor.log_det for factor in factors) - np.log(self._scale).sum())
        if self._block.levelled_at is not None:
            shifted += 2 * np.log(self._block.inflation).sum()
        return float(self._log_det_mixing(self._values) + shifted - mass)

    def log_det_gradient(self, probe: Values) -> Array:
        weights = zip(self._block.weights(probe), self._traces)
        change = sum((multiples * traces).sum(axis=(-1, -2)) for multiples, traces in weights)
        return tangent(self._log_det_mixing(probe) + 2 * change)

    def solve(self, rhs: Array, v: Array) -> Array:
        smoothed = self._smooth(self._levelled(rhs.reshape(self._block.n, self._block.p, -1)))
        noise = self._unmixing.T @ (self._scale * smoothed)
        return self.field(v[:, None] * noise.reshape(rhs.shape))

    def field(self, noise: Array) -> Array:
        mixed = self._unmixing @ noise.reshape(self._block.n, self._block.p, -1)
        return self._levelled(self._smooth(self._scale * mixed)).reshape(noise.shape)

    def _levelled(self, fields: Array) -> Array:
        block = self._block
        return fields if block.levelled_at is None else fields / block.inflation[..., None]

    def _log_det_mixing(self, values: Values) -> Array:
        """The share of log |Q0| that comes from D diag(c)."""
        block = self._block
        root = correlation_root(values[block.prefix + "rho"], block.p)
        return 2 * block.n * (block.log_scale(values) - np.log(root.diagonal(0, -2, -1))).sum(-1)

    @cached_property
    def _unmixing(self) -> Array:
        return np.linalg.inv(self._block.mixing(self._values))

    @cached_property
    def _traces(self) -> Array:
        """The traces tr(F^-1 C) and tr(F^-1 G) for both factors F of each L, shape (2, p, 2)."""
        twice = self._block.elements.pattern.multiplicity
        traces = np.zeros((2, self._block.p, len(self._parts)))
        for k, factors in enumerate(self._factors):
            for i, factor in enumerate(factors):
                same = i and factor is factors[0]
                traces[i, k] = (
                    traces[0, k] if same else self._parts @ (twice * factor.selected_inverse())
                )
        return traces

    def _smooth(self, loads: Array) -> Array:
        """Apply (L / c)^-1, which is symmetric, to each output of an array (n, p, columns)."""
        out = np.empty(loads.shape)
        for k, (first, *rest) in enumerate(self._factors):
            out[:, k] = first.solve(loads[:, k])
            for second in rest:
                out[:, k] = second.solve(self._h[:, None] * out[:, k])
        return out

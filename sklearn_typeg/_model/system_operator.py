"""A system of SPDEs with a free operator in each cell (Hu, Simpson, Lindgren and Rue 2013)."""

from functools import cached_property
from itertools import product

import numpy as np
from scipy import sparse

from .._mesh import Elements
from .._typing import Array, Values
from .component import Prior, Term
from .operator import Operator
from .parameters import tangent


class SystemOperator(Operator):
    """sum_j b_ij (kappa_ij^2 - Laplacian)^(alpha_ij / 2) x_j = f_i, with alpha_ij 0 or 2.

    The noise f_i solves (kappa_n^2 - Laplacian)^(order_i / 2) f_i = white noise. An even power
    joins the cells of its row. An odd one leaves the precision kappa_n^2 C + G over, which is a
    sum of squares of the values at the nodes and the slopes in the cells, so K gets a row for each.

    The parameters are `kappa` and `b_own` on the diagonal, `cross_kappa` and `b_cross` in the
    cells `cross`, and `noise_kappa` unless it is tied to the diagonal's.
    """

    def __init__(self, elements: Elements, alpha: Array, order: Array, full: bool) -> None:
        p, n = len(order), elements.mesh.n_nodes
        self.alpha, self.order = alpha, order
        self.cross = cross_cells(p, full)
        self._cells = [(i, j) for i, j in product(range(p), repeat=2) if full or j <= i]

        laplacian = sparse.diags_array(1 / elements.h) @ elements.stiffness
        powers = [sparse.eye_array(n, format="csr")]
        for _ in range(1 + order.max() // 2):
            powers.append(laplacian @ powers[-1])
        node, terms = p * np.arange(n), []
        h: list[Array] = [np.repeat(elements.h, p)]
        outputs: dict[int, list[tuple[sparse.csr_array, Array]]] = {
            i: [(elements.mass, node + i)] for i in range(p)
        }
        for i in np.flatnonzero(order % 2).tolist():
            slopes, volumes = elements.gradient()
            outputs[i].append((slopes, sum(map(len, h)) + np.arange(len(volumes))))
            h.append(1 / volumes)
        for i, j in self._cells:
            for left, rows in outputs[i]:
                for power in powers[: 1 + alpha[i, j] // 2 + order[i] // 2]:
                    terms.append(Term((left @ power).tocoo(), rows, node + j))
        super().__init__(elements, p, np.concatenate(h), n * p, terms)

    def coefficients(self, values: Values) -> Array:
        b, kappa = cell_matrices(values, self.cross)
        noise_kappa = values.get("noise_kappa", values["kappa"])
        columns = []
        for i, j in self._cells:
            polynomial = [b[..., i, j]]  # In minus the Laplacian, lowest power first.
            roots = [kappa[..., i, j]] * (self.alpha[i, j] // 2)
            for root in roots + [noise_kappa[..., i]] * (self.order[i] // 2):
                polynomial = [root**2 * x + y for x, y in zip([*polynomial, 0], [0, *polynomial])]
            if self.order[i] % 2:
                columns += [noise_kappa[..., i] * x for x in polynomial]
            columns += polynomial
        return np.stack(columns, axis=-1)

    def prior(self, values: Values) -> Prior:
        return _FactorisedPrior(self, values)

    def transfer(self, values: Values, eigenvalues: Array) -> Array:
        b, kappa = cell_matrices(values, self.cross)
        noise_kappa = values.get("noise_kappa", values["kappa"])
        cells = b * (kappa**2 + eigenvalues[:, None, None]) ** (self.alpha // 2)
        noise = (noise_kappa**2 + eigenvalues[:, None]) ** (-self.order / 2)
        return np.linalg.inv(cells) * noise[:, None, :]


def cell_matrices(values: Values, cross: tuple[Array, ...]) -> tuple[Array, Array]:
    """b and kappa as p x p matrices."""
    identity, (i, j) = np.eye(values["kappa"].shape[-1]), cross
    b, kappa = values["b_own"][..., None] * identity, values["kappa"][..., None] * identity
    b[..., i, j], kappa[..., i, j] = values["b_cross"], values["cross_kappa"]
    return b, kappa


def cross_cells(n_outputs: int, full: bool) -> tuple[Array, ...]:
    """The rows and columns of the cells off the diagonal."""
    return np.nonzero(~np.eye(n_outputs, dtype=bool) if full else np.tri(n_outputs, k=-1))


class _FactorisedPrior:
    """The prior of a Gaussian field whose K has no structure to exploit: Q0 is factorised."""

    def __init__(self, operator: Operator, values: Values) -> None:
        self._operator, self._matrix = operator, operator.matrix(operator.coefficients(values))
        precision = operator.gram.product(self._matrix.data, 1 / operator.h)
        self._factor = operator.cholesky.factor(precision)
        self.log_det = self._factor.log_det

    def log_det_gradient(self, probe: Values) -> Array:
        return tangent(self._operator.coefficients(probe)) @ self._slopes

    def solve(self, rhs: Array, v: Array) -> Array:
        return self._factor.solve(rhs)

    def field(self, noise: Array) -> Array:
        return self._factor.solve(self._matrix.T @ (noise / self._operator.h[:, None]))

    @cached_property
    def _slopes(self) -> Array:
        """Of log |Q0| in each coefficient."""
        operator = self._operator
        product, _ = operator.gram.times(self._matrix.data, self._factor.selected_inverse())
        return 2 * operator.basis @ (product / operator.h[operator.entry_rows])

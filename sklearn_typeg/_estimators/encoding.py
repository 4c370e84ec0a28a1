"""Converting between the user's units and the centred, scaled ones used everywhere below."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from .._inference.data import Data, Sites
from .._mesh import Frame
from .._mesh.nodes import GENERIC
from .._typing import Array
from .inputs import Roles, Table


@dataclass(frozen=True)
class Encoding:
    """Output k is ``[1, covariates] @ base[k] + scale[k] * (internal value)``.

    `base` is the least-squares trend, with any fixed coefficients. The internal coefficients
    beta add ``scale[k] * basis[k] @ beta`` to it, along orthonormal, estimable directions.
    """

    roles: Roles
    frame: Frame
    labels: list[Any]
    base: Array
    basis: Array
    scale: Array
    order: Array
    """The training rows, in an order that does not depend on the order they came in."""
    offset: Array
    """The base trend at the training rows."""
    y_is_1d: bool
    outputs: list[str] = field(default_factory=list)
    """The names of the outputs, if y had any."""

    @classmethod
    def learn(
        cls, table: Table, roles: Roles, geometry: str, y: Array, y_err: Array, held: Array
    ) -> tuple["Encoding", Data]:
        """`held` has each output's intercept and coefficients, with NaN for those to estimate."""
        values, errors = y.reshape(len(y), -1), y_err.reshape(len(y), -1)
        coordinates, regressors = table.numbers(roles.coords), _regressors(table, roles)
        used = ~np.isnan(values).all(axis=1)
        frame = Frame.around(coordinates[used], geometry)
        labels = table.distinct_labels(roles.replicate, np.flatnonzero(used))

        bases, directions, scales = zip(
            *map(least_squares_trend, [regressors] * len(held), values.T, held)
        )
        basis = block_diag(*directions).reshape(*held.shape, sum(x.shape[1] for x in directions))
        base, scale = np.array(bases), np.array(scales)
        draft = cls(roles, frame, labels, base, basis, scale, np.zeros(0), np.zeros(0), y.ndim == 1)
        sites, offset = draft.sites(table)
        sites.replicate[~used] = 0
        data = Data(sites, (values - offset) / scale, (errors / scale) ** 2)
        order = _canonical_order(data, frame)
        return replace(draft, order=order, offset=offset), data[order]

    @property
    def n_outputs(self) -> int:
        return len(self.scale)

    def resembles(self, other: "Encoding | None") -> bool:
        """Whether estimates from `other` data are a sensible start for these."""
        if other is None or (other.roles, other.n_outputs) != (self.roles, self.n_outputs):
            return False
        ratios = np.append(self.scale / other.scale, self.frame.length / other.frame.length)
        return self.frame.spherical == other.frame.spherical and np.abs(np.log2(ratios)).max() < 1

    def sites(self, table: Table) -> tuple[Sites, Array]:
        """The internal form of X, and the base trend there."""
        regressors = _regressors(table, self.roles)
        points = self.frame.inward(table.numbers(self.roles.coords))
        replicate = table.codes(self.roles.replicate, self.labels)
        design = np.einsum("nq,pqr->npr", regressors, self.basis)
        return Sites(points, design, replicate), np.einsum("nq,pq->np", regressors, self.base)

    def coefficients(self, beta: Array) -> Array:
        """Each output's intercept and coefficients in the user's units, shape (p, 1 + q)."""
        return self.base + self.scale[:, None] * (self.basis @ beta)

    def like_y(self, array: Array, axis: int = 1) -> Array:
        """Drop the axis of outputs if y had none."""
        return np.squeeze(array, axis)[()] if self.y_is_1d else array


def _regressors(table: Table, roles: Roles) -> Array:
    return np.column_stack([np.ones(table.n_rows), table.numbers(roles.covariates)])


def least_squares_trend(regressors: Array, y: Array, held: Array) -> tuple[Array, Array, float]:
    """One output's least-squares coefficients, its free directions, and its residual scale."""
    regressors, y, free = regressors[~np.isnan(y)], y[~np.isnan(y)], np.isnan(held)
    centring = np.eye(len(held))
    if free[0]:
        centring[0, 1:] = -regressors[:, 1:].mean(axis=0)
    centring = centring[:, free]
    columns = regressors @ centring
    spread = np.sqrt((columns**2).mean(axis=0))
    varies = spread > 1e-13 * np.abs(regressors[:, free]).max(axis=0, initial=0)
    scaling = centring[:, varies] / spread[varies]
    _, singular, rotation = np.linalg.svd(
        regressors @ scaling / np.sqrt(len(y)), full_matrices=False
    )
    estimable = singular > 1e-7
    directions = scaling @ rotation[estimable].T / singular[estimable]

    base = np.nan_to_num(held)
    for _ in range(2):  # The second pass removes the rounding of a large offset.
        base = base + directions @ ((regressors @ directions).T @ (y - regressors @ base)) / len(y)
    size = float(np.abs(y).max()) or 1.0
    scale = size * float(np.sqrt((((y - regressors @ base) / size) ** 2).mean()))
    return base, directions, scale if scale > 1e-14 * size else size


def _canonical_order(data: Data, frame: Frame) -> Array:
    """By replicate and distance from the centre, which turning or shifting the data keeps."""
    points = data.sites.points - (np.array([0, 0, 1]) if frame.spherical else 0)
    distance = np.linalg.norm(points, axis=1) + 1e-5 * points @ GENERIC[: points.shape[1]]
    return np.lexsort((*np.abs(np.nan_to_num(data.y)).T, distance, data.sites.replicate))

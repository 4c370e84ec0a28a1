"""One replicate's measurements, tied to the weights of a field."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .._mesh import rows_of
from .._model.operator import Operator
from .._typing import Array
from .data import Data


@dataclass(frozen=True)
class Observations:
    """Values in blocks whose nuggets are independent: a row's outputs, or single values.

    Vectors over the values are flat, block by block. In a row's block, outputs that were not
    measured are zeros that `measured` masks.
    """

    rows: Array
    """Each block's row of the data."""
    output: Array
    measured: Array
    known: Array
    scale: Array
    """The local factor on the nugget. These four have shape (blocks, block size)."""
    bounds: Array | None
    """Shape (values, 2); see `Data`."""
    y: Array
    design: Array
    prior: Array
    """That of beta, which all replicates share; see `Data`."""
    projector: sparse.csr_array
    """A."""
    transposed: sparse.csc_array
    _pairs: sparse.csr_array
    """Takes S on the pattern to the blocks of A S A'."""
    _assembly: sparse.csc_array
    """Takes the blocks of W to A' W A on the pattern."""

    @classmethod
    def of(cls, data: Data, rows: Array, operator: Operator, joint: bool) -> "Observations":
        """Observe `rows` of the data; `joint` makes each row one block."""
        p, observed = data.n_outputs, data.observed
        if joint:
            rows = rows[observed[rows].any(axis=1)]
            output = np.tile(np.arange(p), (len(rows), 1))
        else:
            which, output = np.nonzero(observed[rows])
            rows, output = rows[which], output[:, None]
        index = rows[:, None], output
        measured, sites = observed[index], data.sites[rows]

        placed = operator.place(sites.points, sites.time)
        location = operator.locate(placed)
        width = location.nodes.shape[1]
        columns = location.nodes[:, None, :] * p + output[:, :, None]
        weights = np.broadcast_to(location.weights[:, None, :], columns.shape)
        projector = rows_of(weights.reshape(-1, width), columns, operator.n_weights)

        pattern = operator.pattern
        slots = pattern.slots(columns[:, :, None, :, None], columns[:, None, :, None, :])
        products = weights[:, :, None, :, None] * weights[:, None, :, None, :]
        pairs = rows_of(products.reshape(-1, width**2), slots, pattern.size).copy()
        pairs.data[np.abs(pairs.data) < 1e-15] = 0  # Most sites are on a node.
        pairs.eliminate_zeros()
        assembly = pairs.copy()
        assembly.data /= pattern.multiplicity[assembly.indices]

        design = data.sites.design[index] * measured[..., None]
        return cls(
            rows,
            output,
            measured,
            np.where(measured, data.known[index], 0.0),
            np.take_along_axis(
                operator.scale_at(placed.on_mesh) * sites.noise_factor, output, axis=1
            ),
            None if data.bounds is None else data.bounds[index].reshape(-1, 2),
            np.where(measured, data.y[index], 0.0).ravel(),
            design.reshape(measured.size, design.shape[-1]),
            np.zeros((2, design.shape[-1])) if data.prior is None else data.prior,
            projector,
            projector.T,
            pairs,
            assembly.T,
        )

    @property
    def index(self) -> tuple[Array, Array]:
        """Picks the blocks' values from an array shaped like the data's y."""
        return self.rows[:, None], self.output

    @cached_property
    def side(self) -> Array:
        """For each value, -1 if it was censored from below, 1 if from above, and otherwise 0."""
        if self.bounds is None:
            return np.zeros(len(self.y), int)
        beyond = 1 * (self.y >= self.bounds[:, 1]) - (self.y <= self.bounds[:, 0])
        return beyond * self.measured.ravel()

    @cached_property
    def censored(self) -> Array:
        return np.flatnonzero(self.side)

    def entries(self, vector: Array) -> Array:
        """Each block's part of a vector of the nugget, or of a batch of them."""
        return vector[..., self.output] * (self.measured * self.scale)

    def blocks(self, matrix: Array) -> Array:
        """The same for a p x p matrix."""
        factor = self.measured * self.scale
        both = factor[:, :, None] * factor[:, None, :]
        return matrix[..., self.output[:, :, None], self.output[:, None, :]] * both

    def precision(self, blocks: Array) -> Array:
        return self._assembly @ blocks.ravel()

    def covariances(self, selected_inverse: Array) -> Array:
        size = self.output.shape[1]
        return (self._pairs @ selected_inverse).reshape(-1, size, size)


def observe(data: Data, operator: Operator, joint: bool) -> list[Observations]:
    """The observations of each replicate."""
    return [Observations.of(data, rows, operator, joint) for _, rows in data.sites.groups()]


def invert_blocks(blocks: Array, measured: Array) -> tuple[Array, float]:
    """The inverses of the measured parts of blocks, and the sum of their log-determinants."""
    if blocks.shape[1] == 1:
        blocks = np.where(measured[:, :, None], blocks, 1.0)
        return measured[:, :, None] / blocks, float(np.log(blocks).sum())
    both = measured[:, :, None] & measured[:, None, :]
    padded = np.where(both, blocks, np.eye(blocks.shape[1]))
    return np.linalg.inv(padded) * both, float(np.linalg.slogdet(padded)[1].sum())


def block_roots(blocks: Array, measured: Array) -> Array:
    """Their Cholesky factors, with ones on the diagonal for the values that were not measured."""
    padded = blocks + ~measured[:, :, None] * np.eye(blocks.shape[1])
    return np.sqrt(padded) if blocks.shape[1] == 1 else np.linalg.cholesky(padded)


def times_blocks(blocks: Array, vectors: Array) -> Array:
    """A block-diagonal matrix times a flat vector, or times columns."""
    if blocks.shape[1] == 1:
        return (blocks[:, 0, 0] * vectors.T).T
    columns = vectors.reshape(*blocks.shape[:2], *(vectors.shape[1:] or (1,)))
    return (blocks @ columns).reshape(vectors.shape)

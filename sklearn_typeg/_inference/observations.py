"""The measurements of one replicate, with the projector that ties them to a field's weights."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .._model.operator import Operator
from .._typing import Array
from .data import Data


@dataclass(frozen=True)
class Observations:
    """The values of one replicate, in blocks whose nuggets are independent of each other.

    A block is either all the outputs of a row, or a single value. Vectors over the values are flat,
    block by block. In a row's block, outputs that were not measured are zeros that `measured`
    masks.
    """

    rows: Array
    """Each block's row of the data."""
    output: Array
    """The output that each value belongs to, shape (blocks, block size)."""
    measured: Array
    """Whether each value was measured, shape (blocks, block size)."""
    known: Array
    """The known part of each value's error variance, shape (blocks, block size)."""
    scale: Array
    """The local factor on the nugget's standard deviation, shape (blocks, block size)."""
    bounds: Array | None
    """The lower and upper censoring bounds, shape (values, 2); see `Data.bounds`."""
    y: Array
    design: Array
    """The trend's design matrix B, shape (values, coefficients)."""
    prior: Array
    """The precision and the mean of beta's prior, which all replicates share; see `Data`."""
    projector: sparse.csr_array
    """The projector A from the weights to the values, shape (values, weights)."""
    transposed: sparse.csc_array
    """The projector's transpose A'."""
    _pairs: sparse.csr_array
    """The linear map from a matrix S, on the precision's pattern, to the blocks of A S A'."""
    _assembly: sparse.csc_array
    """The linear map from a block-diagonal W to A' W A, on the precision's pattern."""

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

        placed, size = sites.placed(operator), output.shape[1]
        projector = for_outputs(operator.projector(placed), output, p, operator.n_weights)

        pattern, used, values = operator.pattern, projector.copy(), np.arange(output.size)
        used.data[np.abs(used.data) < 1e-15] = 0  # Most sites are on a node.
        used.eliminate_zeros()
        partners = np.repeat(values.reshape(-1, size), size, axis=0).ravel()
        pairs = pattern.quadratic(used[np.repeat(values, size)], used[partners])
        assembly = pairs.copy()
        assembly.data /= pattern.multiplicity[assembly.indices]

        design = data.sites.design[index] * measured[..., None]
        return cls(
            rows,
            output,
            measured,
            np.where(measured, data.known[index], 0.0),
            np.take_along_axis(operator.scale_at(placed) * sites.noise_factor, output, axis=1),
            None if data.bounds is None else data.bounds[index].reshape(-1, 2),
            np.where(measured, data.y[index], 0.0).ravel(),
            design.reshape(measured.size, design.shape[-1]),
            data.trend_prior,
            projector,
            projector.T,
            pairs,
            assembly.T,
        )

    @property
    def index(self) -> tuple[Array, Array]:
        """The index that picks the blocks' values from an array shaped like the data's y."""
        return self.rows[:, None], self.output

    @cached_property
    def side(self) -> Array:
        """Each value's censoring: -1 at the lower bound, 1 at the upper bound, and 0 for none."""
        if self.bounds is None:
            return np.zeros(len(self.y), int)
        beyond = 1 * (self.y >= self.bounds[:, 1]) - (self.y <= self.bounds[:, 0])
        return beyond * self.measured.ravel()

    @cached_property
    def censored(self) -> Array:
        """The indices of the censored values, in a flat vector over the values."""
        return np.flatnonzero(self.side)

    def entries(self, vector: Array) -> Array:
        """A nugget's vector over the p outputs, spread to each block and times the local scale.

        Leading axes of `vector` are a batch. Values that were not measured get zero.
        """
        return vector[..., self.output] * (self.measured * self.scale)

    def blocks(self, matrix: Array) -> Array:
        """A nugget's p x p matrix, spread to each block and scaled on both sides like `entries`."""
        factor = self.measured * self.scale
        both = factor[:, :, None] * factor[:, None, :]
        return matrix[..., self.output[:, :, None], self.output[:, None, :]] * both

    def precision(self, blocks: Array) -> Array:
        """The data's term A' W A of the posterior precision, on its pattern, from W's `blocks`."""
        return self._assembly @ blocks.ravel()

    def covariances(self, selected_inverse: Array) -> Array:
        """The diagonal blocks of A S A', from the `selected_inverse` S of the precision."""
        size = self.output.shape[1]
        return (self._pairs @ selected_inverse).reshape(-1, size, size)


def for_outputs(
    by_row: sparse.csr_array, output: Array, n_outputs: int, n_weights: int
) -> sparse.csr_array:
    """Turn a projector from nodes to rows into one from the weights to each row's `output`s."""
    by_value = by_row[np.repeat(np.arange(len(output)), output.shape[1])]
    columns = n_outputs * by_value.indices + np.repeat(output.ravel(), np.diff(by_value.indptr))
    return sparse.csr_array((by_value.data, columns, by_value.indptr), (output.size, n_weights))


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
    """The blocks' Cholesky factors, with ones on the diagonal for values that were not measured."""
    padded = blocks + ~measured[:, :, None] * np.eye(blocks.shape[1])
    return np.sqrt(padded) if blocks.shape[1] == 1 else np.linalg.cholesky(padded)


def times_blocks(blocks: Array, vectors: Array) -> Array:
    """A block-diagonal matrix times a flat vector, or times columns."""
    if blocks.shape[1] == 1:
        return (blocks[:, 0, 0] * vectors.T).T
    columns = vectors.reshape(*blocks.shape[:2], *(vectors.shape[1:] or (1,)))
    return (blocks @ columns).reshape(vectors.shape)

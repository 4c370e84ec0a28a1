"""The prior of a spatial field on a mesh: draws of its weights, and its correlations."""

from collections.abc import Iterator

import numpy as np

from ..._model.dependence import correlation_of
from ..._model.field import Field
from ..._typing import Array
from ..trend import square_root
from .interpolant import in_batches, projector_of


def prior_weights(field: Field, count: int, rng: np.random.Generator) -> Iterator[Array]:
    """Yield `count` prior draws of the weights w, in batches of columns."""
    noise, values = field.model.noise, field.values
    for columns in in_batches(np.arange(count), len(noise.h)):
        if noise.outputs:
            noises = [noise.sample_noise(values, noise.sample(values, rng), rng) for _ in columns]
        else:
            noises = list(np.sqrt(noise.h) * rng.standard_normal((len(columns), len(noise.h))))
        yield field.prior.field(np.transpose(noises))


def correlation_root_of(field: Field) -> Array:
    """A square root of the outputs' correlation at one site."""
    return square_root(correlation_of(field.site_covariance))


def noise_variance(field: Field) -> Array:
    """The variance of the driving noise in each row of K, including what skewness adds."""
    operator = field.model.operator
    variance = operator.h.reshape(-1, operator.n_outputs).copy()
    variance[operator.driven_nodes] *= np.diag(field.noise_covariance)
    return variance.ravel()


def mesh_correlation(field: Field, points: Array) -> Array:
    """The prior correlation of the mesh's interpolant among `points`, shape (p, n, n).

    It respects any shore. Distinct points outside the mesh are uncorrelated.
    """
    operator, p = field.model.operator, field.model.operator.n_outputs
    sites, site = np.unique(points, axis=0, return_inverse=True)
    ones = np.ones((operator.mesh.n_nodes, p))
    projector = projector_of(operator.mesh.locate(sites), ones, operator.n_weights)
    correlation = np.empty((p, len(sites), len(sites)))
    for k, block in enumerate(correlation):
        output_projector = projector[k::p]
        for some in in_batches(np.arange(len(sites)), operator.n_weights):
            block[:, some] = output_projector @ field.prior.solve(
                output_projector[some].T.toarray(), noise_variance(field)
            )
        std = np.sqrt(np.maximum(block.diagonal(), 1e-150))
        block /= np.outer(std, std)
        np.fill_diagonal(block, 1)
    return correlation[:, site.ravel()[:, None], site.ravel()]

"""The outputs at the rows of one X, each predicted by its own model given its parents.

A new row is a new sample, of which nothing was measured. Where X repeats a training row that lacks
an output, that output is instead predicted for the old sample, whose other values are known. So
such a row is worked twice, and each output takes the result that applies to it.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..._data.table import Table
from ..._inference.data import Sites
from ..._inference.prediction.marginal import FieldMarginal
from ..._inference.prediction.predictor import Averaging, Joint
from ..._typing import Array
from ..model import FittedModel
from .cascade import Cascade, Normals
from .parents import Parent, effect_of, with_parents


@dataclass(frozen=True)
class ChainedOutput:
    """One output's place in the chain."""

    output: int
    model: FittedModel
    parents: list[Parent]
    response: list[Array] | None
    """How each replicate's weights move with the sample of any gaps."""


@dataclass(frozen=True)
class Old:
    """The training samples that some rows of X repeat."""

    rows: Array
    measured: Array
    values: Array
    """Shape (rows, p): the warped values and the means of inferred gaps, and otherwise NaN."""
    deviations: Array
    """Shape (rows, p, size): the sample of the gaps about those."""


@dataclass(frozen=True)
class _Step:
    """What one output's own model was asked, by row of X."""

    sites: Sites
    offset: Array
    reference: Array
    """The parents' values that it was given."""
    moved: Array
    """The sample of what the gaps add to its mean."""


class OutputChain:
    """Its rows are those of X, and then the old samples. All is on the warped scales."""

    def __init__(self, links: list[ChainedOutput], table: Table, old: Old, noisy: bool) -> None:
        self._links, self._old, self._noisy, n = links, old, noisy, table.n_rows
        self._source = np.append(np.arange(n), old.rows)
        self._chosen = np.tile(np.arange(n), (len(links), 1))
        """For each output, the row whose result each row of X gets."""
        self._chosen[:, old.rows] = np.where(old.measured.T, old.rows, n + np.arange(len(old.rows)))
        self._cascade, self.n_outside = Cascade(len(self._source), len(links)), 0
        self._steps: dict[int, _Step] = {}
        self.mixtures = {link.output: self._predict(link, table) for link in links}

    def _predict(self, link: ChainedOutput, table: Table) -> Normals:
        k, cascade, source, encoding = link.output, self._cascade, self._source, link.model.encoding
        chosen, scale = self._chosen[k], encoding.scale[0]
        reference = cascade.expected(link.parents)[chosen]
        sites, offset = encoding.sites(with_parents(table, reference))
        if sites.noise is not None and encoding.noise is not None:
            logs = np.log(sites.noise) + cascade.log_noise(link.parents, reference[source])[chosen]
            squares = np.exp(2 * np.clip(logs, *encoding.noise[1:]))
            sites = replace(sites, noise=np.sqrt(squares.mean(axis=1, keepdims=True)))
        marginal = link.model.predictor.marginal(sites)
        assert isinstance(marginal, FieldMarginal)
        means, variances = (x[:, 0] for x in marginal.components(self._noisy))
        moved = np.zeros((table.n_rows, 1))
        if link.response is not None:
            moved = scale * marginal.moved(link.response)[:, 0]
        self._steps[k] = _Step(sites, offset, reference, moved)
        self.n_outside = max(self.n_outside, marginal.n_outside)

        own = Normals(offset + scale * means, scale**2 * variances)[source]
        shift = cascade.shift(link.parents, reference[source]) + moved[source]
        mixture = cascade.add(k, link.parents, own, shift)
        rows, values, deviations = self._known(k)
        cascade.samples[k][rows] = values[:, None] + deviations
        if self._noisy:
            mixture.means[rows] = values[:, None]
            mixture.variances[rows] = deviations.var(axis=1, keepdims=True)
        return mixture[chosen]

    def _known(self, k: int) -> tuple[Array, Array, Array]:
        """The old samples in which output k is not predicted by its model, and what it is there."""
        own = np.flatnonzero(~np.isnan(self._old.values[:, k]))
        return self._chosen.shape[1] + own, self._old.values[own, k], self._old.deviations[own, k]

    def _joint(self, link: ChainedOutput) -> Joint:
        return link.model.predictor.joint(self._steps[link.output].sites)

    def draws(self, count: int, rng: np.random.Generator, conditional: bool) -> Array:
        """Shape (n, p, count)."""
        source, size = self._source, self._cascade.size
        passed: dict[int, Array] = {}
        normals = rng.standard_normal((size, count)) / np.sqrt(size) * conditional
        draws = np.empty((*self._chosen.shape[::-1], count))
        for link in self._links:
            k, step, joint = link.output, self._steps[link.output], self._joint(link)
            own = (joint.sample if conditional else joint.simulate)(count, rng, self._noisy)[:, 0]
            z = step.offset + link.model.encoding.scale * own
            z = (z if link.response is None else z + step.moved @ normals)[source]
            z += effect_of(link.parents, passed, step.reference[source])
            passed[k], (rows, values, deviations) = z.copy(), self._known(k)
            passed[k][rows] = values[:, None] + deviations @ normals
            draws[:, k] = (passed[k] if self._noisy else z)[self._chosen[k]]
        return draws

    def average_variance(self, weights: sparse.csr_array, mixing: Array) -> Array:
        """Of weighted sums of new samples' Gaussian fields, whose own parts are mixed thus."""
        own = np.zeros((weights.shape[0], len(mixing)))
        moved = np.zeros((*own.shape, self._cascade.size))
        for link in self._links:
            k, joint = link.output, self._joint(link)
            assert isinstance(joint, Averaging)
            own[:, k] = link.model.encoding.scale**2 * joint.average_variance(weights)[:, 0]
            moved[:, k] = weights @ self._steps[k].moved
        return own @ mixing.T**2 + ((mixing @ moved) ** 2).mean(axis=-1)

    def covariance(self) -> Array:
        """Shape (n, n, p). Curved effects have their average slopes in the correlations."""
        (p, n), source, size = self._chosen.shape, self._source, self._cascade.size
        own, covariance = np.zeros((p, n, n)), np.zeros((n, n, p))
        passed: dict[int, Array] = {}
        for link in self._links:
            k, scale = link.output, link.model.encoding.scale[0]
            own[k] = scale**2 * self._joint(link).covariance(self._noisy)[..., 0]
            # The loadings on each output's own error, and then on the sample of the gaps.
            loadings = np.zeros((len(source), p + size))
            loadings[:, k], loadings[:, p:] = 1, self._steps[k].moved[source]
            loadings += sum(one.slope * passed[one.output] for one in link.parents)
            passed[k], (rows, _, deviations) = loadings.copy(), self._known(k)
            passed[k][rows] = np.pad(deviations, ((0, 0), (p, 0)))
            loadings = (passed[k] if self._noisy else loadings)[self._chosen[k]]
            whole = loadings[:, p:] @ loadings[:, p:].T / size
            for j in passed:
                whole += loadings[:, j, None] * own[j] * loadings[:, j]
            ratio = np.sqrt(self.mixtures[k].variance / np.maximum(whole.diagonal(), 1e-300))
            covariance[..., k] = ratio[:, None] * whole * ratio
        return covariance

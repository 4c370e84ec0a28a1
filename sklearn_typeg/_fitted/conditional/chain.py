"""The predictions of conditional outputs, each by its model given its parents.

A new row is a new sample, of which nothing was measured. Where X repeats a training row that lacks
an output, that output is instead predicted for the old sample, whose other values are known. So
such a row is computed twice, and each output takes the result that applies to it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from ..._data.table import Table
from ..._distribution import Components, PredictiveDistribution, Warp
from ..._distribution.blend import side_by_side
from ..._distribution.warped import covariance_through
from ..._families.expected import Expectation, Expected, NoiseShape, moved
from ..._inference.data import Sites
from ..._inference.prediction.latent import InChunks, check_covariance_size
from ..._inference.prediction.marginal import FieldMarginal
from ..._inference.prediction.predictor import Averaging, Joint
from ..._runtime import our_threads
from ..._typing import Array
from ..model import FittedModel
from .cascade import Cascade, Normals
from .parents import Parent, effect_of, with_parents

_VALUES = 40_000
"""The number of values (rows times outputs) predicted at once, which bounds the memory."""


@dataclass(frozen=True)
class ChainedOutput:
    """One conditional output: its column in y, its model and its parents."""

    output: int
    model: FittedModel
    parents: list[Parent]
    response: list[Array] | None
    """How each replicate's posterior mean weights change with each draw of the inferred gaps.

    None if no inferred gap affects this output.
    """


@dataclass(frozen=True)
class RepeatedSamples:
    """The incomplete training samples that some rows of X repeat."""

    rows: Array
    """The rows of X that repeat a training sample."""
    measured: Array
    """The mask of the outputs that were measured in each sample, shape (rows, p)."""
    values: Array
    """The warped values, the posterior means of inferred gaps, and otherwise NaN; (rows, p)."""
    deviations: Array
    """Posterior draws of the inferred gaps less their means, shape (rows, p, size)."""


@dataclass(frozen=True)
class _Step:
    """The inputs with which one output's model was evaluated, for each row of X."""

    sites: Sites
    offset: Array
    reference: Array
    """The values at which the parents were held, shape (n, parents)."""
    moved: Array
    """What each draw of the inferred gaps adds to the output's mean."""


class OutputChain:
    """The joint predictions of conditional outputs at the rows of X, on the warped scales.

    Internally its rows are those of X, followed by the `RepeatedSamples` of the fit.
    `mixtures` holds each output's predictive mixture at the rows of X.
    """

    def __init__(
        self, links: list[ChainedOutput], table: Table, old: RepeatedSamples, noisy: bool
    ) -> None:
        self._links, self._old, self._noisy, n = links, old, noisy, table.n_rows
        self._source = np.append(np.arange(n), old.rows)
        self._chosen = np.tile(np.arange(n), (len(links), 1))
        """The internal row whose result each row of X gets, for each output; shape (p, n)."""
        self._chosen[:, old.rows] = np.where(old.measured.T, old.rows, n + np.arange(len(old.rows)))
        self._cascade, self.n_outside = Cascade(len(self._source), len(links)), 0
        self._steps: dict[int, _Step] = {}
        self.mixtures = {link.output: self._predict(link, table) for link in links}

    def _predict(self, link: ChainedOutput, table: Table) -> Normals:
        """One output's mixture at the rows of X. Its sample joins the cascade for its children."""
        k, cascade, source, encoding = link.output, self._cascade, self._source, link.model.encoding
        chosen, scale = self._chosen[k], encoding.scale[0]
        reference = cascade.expected(link.parents)[chosen]
        sites, offset = link.model.sites(with_parents(table, reference))
        if sites.noise is not None and encoding.noise is not None:
            logs = np.log(sites.noise) + cascade.log_noise(link.parents, reference[source])[chosen]
            squares = np.exp(2 * np.clip(logs, *encoding.noise[1:]))
            sites = replace(sites, noise=np.sqrt(squares.mean(axis=1, keepdims=True)))
        marginal = link.model.predictor.marginal(sites)
        means, variances = (x[:, 0] for x in marginal.components(self._noisy))
        moved = np.zeros((table.n_rows, 1))
        if link.response is not None:
            assert isinstance(marginal, FieldMarginal)
            moved = scale * marginal.moved(link.response)[:, 0]
        self._steps[k] = _Step(sites, offset, reference, moved)
        self.n_outside = max(self.n_outside, marginal.n_outside)

        given_parents = Normals(offset + scale * means, scale**2 * variances)[source]
        shift = cascade.shift(link.parents, reference[source]) + moved[source]
        mixture = cascade.add(k, link.parents, given_parents, shift)
        rows, values, deviations = self._known(k)
        cascade.samples[k][rows] = values[:, None] + deviations
        if self._noisy:
            mixture.means[rows] = values[:, None]
            mixture.variances[rows] = deviations.var(axis=1, keepdims=True)
        return mixture[chosen]

    def _known(self, k: int) -> tuple[Array, Array, Array]:
        """The old samples in which output k is measured or inferred, and so needs no prediction.

        Returns their internal rows, and output k's `values` and `deviations` there.
        """
        known = np.flatnonzero(~np.isnan(self._old.values[:, k]))
        return (
            self._chosen.shape[1] + known,
            self._old.values[known, k],
            self._old.deviations[known, k],
        )

    def _joint(self, link: ChainedOutput) -> Joint:
        return link.model.predictor.joint(self._steps[link.output].sites)

    def draws(self, count: int, rng: np.random.Generator, conditional: bool) -> Array:
        """Joint draws, shape (n, p, count): from the posterior if `conditional`, else the prior."""
        source, size = self._source, self._cascade.size
        passed: dict[int, Array] = {}
        normals = rng.standard_normal((size, count)) / np.sqrt(size) * conditional
        draws = np.empty((*self._chosen.shape[::-1], count))
        for link in self._links:
            k, step, joint = link.output, self._steps[link.output], self._joint(link)
            internal = (joint.sample if conditional else joint.simulate)(count, rng, self._noisy)[
                :, 0
            ]
            z = step.offset + link.model.encoding.scale * internal
            z = (z if link.response is None else z + step.moved @ normals)[source]
            z += effect_of(link.parents, passed, step.reference[source])
            passed[k], (rows, values, deviations) = z.copy(), self._known(k)
            passed[k][rows] = values[:, None] + deviations @ normals
            draws[:, k] = (passed[k] if self._noisy else z)[self._chosen[k]]
        return draws

    def average_variance(self, weights: sparse.csr_array, mixing: Array) -> Array:
        """The variances of weighted sums of Gaussian fields at new samples, shape (sums, p).

        `mixing` takes the outputs' separate fields to their totals; see `OutputModels.mixing`.
        """
        variances = np.zeros((weights.shape[0], len(mixing)))
        moved = np.zeros((*variances.shape, self._cascade.size))
        for link in self._links:
            k, joint = link.output, self._joint(link)
            assert isinstance(joint, Averaging)
            variances[:, k] = link.model.encoding.scale**2 * joint.average_variance(weights)[:, 0]
            moved[:, k] = weights @ self._steps[k].moved
        return variances @ mixing.T**2 + ((mixing @ moved) ** 2).mean(axis=-1)

    def covariance(self) -> Array:
        """Each output's predictive covariance between the rows of X, shape (n, n, p).

        The correlations treat a parent's curved effect as linear, with its average slope.
        """
        (p, n), source, size = self._chosen.shape, self._source, self._cascade.size
        separate, covariance = np.zeros((p, n, n)), np.zeros((n, n, p))
        passed: dict[int, Array] = {}
        for link in self._links:
            k, scale = link.output, link.model.encoding.scale[0]
            separate[k] = scale**2 * self._joint(link).covariance(self._noisy)[..., 0]
            # The loadings on each output's own error, and then on the sample of the gaps.
            loadings = np.zeros((len(source), p + size))
            loadings[:, k], loadings[:, p:] = 1, self._steps[k].moved[source]
            loadings += sum(parent.slope * passed[parent.output] for parent in link.parents)
            passed[k], (rows, _, deviations) = loadings.copy(), self._known(k)
            passed[k][rows] = np.pad(deviations, ((0, 0), (p, 0)))
            loadings = (passed[k] if self._noisy else loadings)[self._chosen[k]]
            total = loadings[:, p:] @ loadings[:, p:].T / size
            for j in passed:
                total += loadings[:, j, None] * separate[j] * loadings[:, j]
            ratio = np.sqrt(self.mixtures[k].variance / np.maximum(total.diagonal(), 1e-300))
            covariance[..., k] = ratio[:, None] * total * ratio
        return covariance


@dataclass
class ConditionalForecast(InChunks):
    """The predictions of outputs that each depend on the earlier ones."""

    chain: Callable[[Table, bool, bool], OutputChain]
    """Builds the `OutputChain` from the rows of X and the flags `noisy` and `conditional`."""
    table: Table
    warps: list[Warp | None]
    keeps_mean: bool = True
    """Whether predictions without noise have the mean of those with it. The noise can move that
    mean through a warp, or through a parent's curved effect."""

    def __len__(self) -> int:
        return int(self.table.n_rows)

    def __getitem__(self, rows: Array | slice) -> Self:
        return replace(self, table=self.table[rows])

    @property
    def rows_at_once(self) -> int:
        return _VALUES // len(self.warps) + 1

    @property
    def latent(self) -> Self:
        """The same predictions on the warped scales, not clipped to any bounds, nor moved."""
        return replace(self, warps=[None] * len(self.warps), keeps_mean=False)

    def mean(self, noisy: bool) -> Array:
        return self.mean_and_std(noisy or self.keeps_mean)[0]

    def mean_and_std(self, noisy: bool) -> tuple[Array, Array]:
        mean, std = self.by_row(lambda chunk: chunk._moments(noisy))
        return mean, std

    def distribution(self, noisy: bool) -> PredictiveDistribution:
        return Components.stacked(
            self.chunks(lambda chunk: chunk._components(noisy)), axis=0
        ).distribution()

    def mean_and_covariance(self, noisy: bool) -> tuple[Array, Array]:
        check_covariance_size(self.table.n_rows, len(self.warps))
        with our_threads():
            chain = self._chain(noisy)
            (mean, std), covariance = self._moments(noisy), chain.covariance()
            if any(self.warps):
                centre = np.transpose([chain.mixtures[k].mean for k in range(len(self.warps))])
                covariance = covariance_through(covariance, centre, self._to_y(noisy), std)
        return mean, covariance

    def draws(self, count: int, rng: np.random.Generator, noisy: bool, conditional: bool) -> Array:
        with our_threads():
            draws = self._chain(noisy, conditional).draws(count, rng, conditional)
        if any(self.warps):
            return self._to_y(noisy)(draws)
        return draws + self._shift[..., None] if conditional and not noisy else draws

    @cached_property
    def _shift(self) -> Array:
        """How far the noise moves the mean, in a model without any warp."""
        return self.mean(True) - self.latent.mean(False)

    @property
    def _warp(self) -> Warp:
        return Warp.joined([warp or Warp.identity((1,)) for warp in self.warps], np.concatenate)

    def _to_y(self, noisy: bool) -> Expectation:
        """The function from values on the warped scales to measurements, or their expectations."""
        return self._warp[:, None].measured if noisy else self._expectation

    @cached_property
    def _expectation(self) -> Expectation:
        """The mean measurement given the fields: that under normal noise, moved to the true
        mean."""
        (share,), rough = (
            self.by_row(lambda chunk: [chunk._expected(chunk._under_normal_noise).excess]),
            self._under_normal_noise,
        )
        return lambda field: moved(rough(field), share, (self._warp.low, self._warp.high))

    @cached_property
    def _under_normal_noise(self) -> Expectation:
        noisy, bare = (self.latent.mean_and_std(noisy)[1] for noisy in (True, False))
        ones = np.ones((len(self.warps), 1))
        normal = NoiseShape(0 * ones, ones, ones[:, 0])
        return normal.through(
            self._warp, np.sqrt(np.maximum(noisy**2 - bare**2, (1e-6 * bare) ** 2))
        )

    def _chain(self, noisy: bool, conditional: bool = True) -> OutputChain:
        chain = self.chain(self.table, noisy, conditional)
        self.n_outside = chain.n_outside
        return chain

    def _distributions(self, noisy: bool) -> list[PredictiveDistribution]:
        chain = self._chain(noisy)
        return [distribution_of(chain.mixtures[k], warp) for k, warp in enumerate(self.warps)]

    def _expected(self, function: Expectation) -> Expected:
        field, limits = (
            side_by_side(self.latent._distributions(False)),
            (self._warp.low, self._warp.high),
        )
        return Expected(field, function, self._moments(True)[0], limits)

    def _components(self, noisy: bool) -> Components:
        if any(self.warps) and not noisy:
            return self._expected(self._expectation).components()
        components = Components.of(side_by_side(self._distributions(noisy)))
        return components if noisy else components.shifted(self._shift[..., None])

    def _moments(self, noisy: bool) -> list[Array]:
        if any(self.warps) and not noisy:
            return self._expected(self._expectation).moments()
        each = self._distributions(noisy)
        mean, std = np.hstack([x.mean() for x in each]), np.hstack([x.std() for x in each])
        return [self._moments(True)[0] if self.keeps_mean and not noisy else mean, std]


def distribution_of(
    normals: Normals, warp: Warp | None, weights: Array | None = None
) -> PredictiveDistribution:
    """One output's predictive distribution, of shape (n, 1), from its warped-scale mixture."""
    weights = np.ones(normals.means.shape) if weights is None else weights
    means, stds = normals.means[:, None], np.sqrt(normals.variances)[:, None]
    return Components(means, stds, weights[:, None], warp and warp[:, None]).distribution()

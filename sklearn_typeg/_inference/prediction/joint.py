"""Covariances and conditional simulation of a sparse field. They factorise the posterior again."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ..._typing import Array
from ..data import Sites
from .field import FittedField
from .interpolant import Interpolant
from .marginal import FieldMarginal, Group
from .process import FittedComponent


class FieldJoint:
    """The `Joint` predictions of any model with a sparse operator.

    Their spread has the same four parts as in `FieldMarginal`.
    """

    def __init__(self, fitted: FittedField, component: FittedComponent, sites: Sites) -> None:
        self._fitted, self._sites = fitted, sites
        self.marginal = FieldMarginal(fitted, component, sites)
        self._interpolants: dict[int, Interpolant] = {}

    def covariance(self, noisy: bool) -> Array:
        lever = self.marginal.trend_lever
        covariance = np.einsum("ipr,jpr->pij", lever, lever)
        for group in self.marginal.groups:
            rows, rng = group.rows, np.random.default_rng(0)
            blocks = np.zeros((len(covariance), len(rows), len(rows)))
            if interpolant := self._interpolant(group):
                interpolant.add_covariance(blocks)
            for process in group.remainder.all:
                blocks += process.covariance(np.arange(len(rows)), rng)
            for k, block in enumerate(blocks):
                covariance[k][np.ix_(rows, rows)] += (block + block.T) / 2
        for process in self.marginal.trend_errors:
            covariance += process.covariance(np.arange(len(lever)), np.random.default_rng(0))
        diagonal = np.arange(len(self._sites))
        covariance[:, diagonal, diagonal] += (
            noisy * self.marginal.errors.variance(self.marginal.scale).T
        )
        covariance *= self._fitted.inflation
        return np.moveaxis(covariance, 0, -1)

    def average_variance(self, weights: sparse.csr_array) -> Array:
        lever = self.marginal.trend_lever
        sums = weights @ lever.reshape(len(lever), lever[0].size)
        variance = (sums.reshape(len(sums), *lever.shape[1:]) ** 2).sum(axis=-1)
        for group in self.marginal.groups:
            group_weights, rng = weights[:, group.rows], np.random.default_rng(0)
            used = np.flatnonzero(np.diff(group_weights.indptr))
            if interpolant := self._interpolant(group):
                variance[used] += interpolant.average_variance(group_weights[used])
            for process in group.remainder.all:
                variance[used] += process.sum_variance(group_weights[used], rng)
        for process in self.marginal.trend_errors:
            variance += process.sum_variance(weights, np.random.default_rng(0))
        return self._fitted.inflation * variance

    def sample(self, count: int, rng: np.random.Generator, noisy: bool) -> Array:
        trend = self.marginal.trend_lever @ rng.standard_normal((len(self._fitted.beta), count))
        trend = sum((process.draws(count, rng) for process in self.marginal.trend_errors), trend)
        return self.marginal.inflated(trend + self._draws(self.marginal.groups, count, rng, noisy))

    def simulate(self, count: int, rng: np.random.Generator, noisy: bool) -> Array:
        groups = [replace(group, replicate=None) for group in self.marginal.groups]
        return self._draws(groups, count, rng, noisy)

    def _draws(
        self, groups: list[Group], count: int, rng: np.random.Generator, noisy: bool
    ) -> Array:
        """Draw the linear predictor, and the nugget if `noisy`, with beta at its estimate."""
        draws = np.repeat((self._sites.design @ self._fitted.beta)[..., None], count, axis=-1)
        for group in groups:
            if interpolant := self._interpolant(group):
                draws[group.rows] += interpolant.draws(count, rng)
            for process in group.remainder.all:
                draws[group.rows] += process.draws(count, rng)
        if noisy:
            draws += self.marginal.errors.draws(self.marginal.scale, count, rng)
        return draws

    def _interpolant(self, group: Group) -> Interpolant | None:
        """The posterior of A w at a group's rows.

        It is None for a group without data, whose remainder is then the whole prior.
        """
        if group.replicate is None:
            return None
        if (code := group.replicate) not in self._interpolants:
            self._interpolants[code] = Interpolant(
                self._fitted, code, group.location, group.remainder.lift
            )
        return self._interpolants[code]

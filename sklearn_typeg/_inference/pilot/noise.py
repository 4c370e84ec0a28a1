"""Estimating how the nugget depends on the covariates.

The logarithm of its standard deviation is a sum of shrunken effects, with the same terms as the
mean. The pilot's errors are W y, so a change d in those logarithms moves the logarithms of the
errors' own standard deviations by G d, where G_ij = W_ij^2 nugget_j^2. Fisher scoring regresses the
errors' sizes on G times the terms.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._description.parts import LocalScale
from ..._description.rule import FEWEST_VALUES, Decision, accept
from ..data import Data
from . import student
from .output import Noise, Output
from .regression import Regression
from .scale import WIDEST
from .search import Search
from .vecchia import Vecchia
from .whitening import Whitening

_MOST_ROUNDS, _SETTLED = 8, 0.1
"""A round divides a factor by at most 2.4. The last moves the logarithms by less than this."""


def choose_noise(
    part: LocalScale, outputs: Sequence[Output], search: Search, data: Data, fit: Vecchia
) -> tuple[LocalScale, Data, Vecchia]:
    """Leaves each output with its `noise`, if the rule keeps that.

    The first round is a score test, which spares most outputs the others. It would also take the
    field's own variation for the nugget's, so the end is judged again by the likelihood itself.
    """
    allowed = (data.observed.sum(axis=0) >= FEWEST_VALUES) & part.outputs
    before = {}
    for k, one in enumerate(outputs):
        if part.wanted is False or not (allowed[k] and one.basis):
            continue
        whitening = Whitening.of(data, k, fit, every=True)
        noise, one.noise_decision = _step(one, whitening, data, k, fit)
        if one.noise_decision.kept:
            before[k] = one.log_likelihood(one.warp, one.regress(whitening), True), one.effects
            one.noise = noise
    if not before:
        return part, data, fit

    for _ in range(_MOST_ROUNDS):
        data, moved = search.data()[0], 0.0
        fit = search.refit(fit, data)
        for k in before:
            whitening = Whitening.of(data, k, fit, every=True)
            outputs[k].regress(whitening)
            outputs[k].noise = noise = _step(outputs[k], whitening, data, k, fit)[0]
            assert noise is not None
            moved = max(moved, np.log(noise.factor / data.sites.noise_factor[:, k]).std())
        if moved < _SETTLED:
            break

    data = search.data()[0]
    fit = search.refit(fit, data)
    for k, (plain, effects) in before.items():
        one = outputs[k]
        assert one.noise is not None
        model = one.regress(Whitening.of(data, k, fit, every=True))
        gain = one.log_likelihood(one.warp, model, robust=True) - plain
        one.noise_decision = accept(gain, one.noise.freedom, len(model.rows))
        if not one.noise_decision.kept:
            one.noise, one.effects = None, effects
    data, freedom = search.data()[0], sum(one.noise.freedom for one in outputs if one.noise)
    return replace(part, freedom=freedom), data, search.refit(fit, data)


def _step(
    output: Output, whitening: Whitening, data: Data, k: int, fit: Vecchia
) -> tuple[Noise | None, Decision]:
    """The next estimate, and the rule's decision on the working values.

    A value that ties with a neighbour is left out, or the nugget would shrink on to the ties.
    """
    factor, matrix, latent = (
        data.sites.noise_factor[:, k],
        whitening.matrix,
        output.latent(output.warp),
    )
    members = np.repeat(np.arange(len(whitening.rows)), np.diff(matrix.indptr))
    equal = (latent[matrix.indices] == latent[whitening.rows[members]]) & (matrix.data != 0)
    untied = np.bincount(members, equal) < 2
    if untied.sum() < FEWEST_VALUES:
        return output.noise, accept(0, 2, len(untied))
    shares, rows, errors = matrix[untied], whitening.rows, whitening.errors(data.y[:, k])[untied]
    shares.data = (shares.data * fit.values["nugget_std"][k] * factor[shares.indices]) ** 2
    common = student.log_scale(errors)
    working = shares @ np.log(factor) + student.scoring_step(errors, common) - common
    constant = np.ones((len(factor), 1))
    regression = Regression(Whitening(shares, rows[untied], constant), output.basis)
    found = regression.fit_whitened(working, 1.0)

    middle = float(np.median(found.fitted[rows]))
    factor = np.exp(np.clip(found.fitted - middle, -WIDEST, WIDEST))
    size = float(np.sqrt(np.mean(factor[rows] ** 2)))
    noise = Noise(found.estimates, -middle - np.log(size), factor / size, found.freedom)
    return noise, accept(regression.evidence(working), 2, len(working))

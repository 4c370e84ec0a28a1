"""Estimating how the nugget depends on the covariates.

The logarithm of the nugget's standard deviation is a sum of shrunken effects, with the same terms
as the mean. The pilot's whitened errors are W y, so a change d in those logarithms moves the
logarithms of the errors' standard deviations by G d, where G_ij = W_ij^2 nugget_j^2. Fisher scoring
regresses the errors' sizes on G times the terms.
"""

from dataclasses import replace

import numpy as np

from ..._inference.data import Data
from ..._inference.pilot import student
from ..._inference.pilot.output import Noise, Output
from ..._inference.pilot.regression import Regression
from ..._inference.pilot.vecchia import Vecchia
from ..._inference.pilot.whitening import Whitening
from ..._model.choice import AS_SPECIFIED, BY_BIC, FEWEST_VALUES, Decision, accept, grounds
from ..._specification import Specification
from ..._terms.matern import Matern
from ..draft import Draft, Pilot
from .scale import WIDEST

_MOST_ROUNDS = 8
"""The most rounds of Fisher scoring. One round divides a nugget's factor by at most 2.4."""
_SETTLED = 0.1
"""The standard deviation of a round's changes to the log factors below which the rounds stop."""


def settle_nugget(specification: Specification[Matern], draft: Draft) -> Specification[Matern]:
    """Estimate the covariates' effects on the nugget of each output that has or may have them.

    The first round is a score test, which spares most outputs the later rounds. That test can also
    take the field's variation for the nugget's, so the final estimate is judged again by the
    likelihood itself.
    """
    pilot, scale, family = draft.pilot, specification.field.local_scale, specification.family
    possible = (pilot.data.observed.sum(axis=0) >= FEWEST_VALUES) & bool(pilot.outputs[0].basis)
    decisions: dict[int, Decision] = {}
    before = {}
    for k, (output, wanted) in enumerate(zip(pilot.outputs, family.nugget_effects)):
        if not (possible[k] and (wanted or (wanted is None and scale.wanted is not False))):
            continue
        whitening = pilot.whitening(k)
        noise, evidence, count = _step(output, whitening, pilot.data, k, pilot.fit)
        if wanted is None:
            decisions[k] = accept(evidence, 2, count)
        if noise and (wanted or decisions[k].kept):
            before[k] = (
                output.log_likelihood(output.warp, output.regress(whitening), True),
                output.effects,
            )
            output.noise = noise
    if before:
        _converge(pilot, list(before))
        for k, (plain, effects) in before.items():
            output = pilot.outputs[k]
            model = output.regress(pilot.whitening(k))
            if k in decisions and output.noise:
                gain = output.log_likelihood(output.warp, model, robust=True) - plain
                decisions[k] = accept(gain, output.noise.freedom, len(model.rows))
                if not decisions[k].kept:
                    output.noise, output.effects = None, effects
        pilot.refit()
    noises = [output.noise for output in pilot.outputs]
    kept = tuple(bool(wanted or x) for wanted, x in zip(family.nugget_effects, noises))
    notes = [_note(draft, k, decisions.get(k)) for k in sorted({*decisions, *before})]
    scale = replace(scale, freedom=sum(noise.freedom for noise in noises if noise))
    return replace(specification.using(scale), family=replace(family, nugget_effects=kept)).noting(
        *notes
    )


def _converge(pilot: Pilot, numbers: list[int]) -> None:
    """Improve the covariance, and the numbered outputs' effects on mean and nugget, in turn."""
    for _ in range(_MOST_ROUNDS):
        pilot.refit()
        moved = 0.0
        for k in numbers:
            output, whitening = pilot.outputs[k], pilot.whitening(k)
            output.regress(whitening)
            output.noise = noise = _step(output, whitening, pilot.data, k, pilot.fit)[0]
            assert noise is not None
            moved = max(moved, np.log(noise.factor / pilot.data.sites.noise_factor[:, k]).std())
        if moved < _SETTLED:
            break
    pilot.refit()


def _note(draft: Draft, k: int, decision: Decision | None) -> str:
    """The summary's sentence on whether output k's nugget depends on the covariates."""
    noise, found = draft.pilot.outputs[k].noise, "does not depend on the covariates"
    if noise:
        least, most = noise.factor.min(), noise.factor.max()
        found = f"depends on the covariates, by a factor from {least:.2g} to {most:.2g}"
    why = (
        grounds(BY_BIC, decision.about("such a dependence")) if decision else grounds(AS_SPECIFIED)
    )
    return f"The size of the nugget{draft.training.targets.of(k)} {found}{why}."


def _step(
    output: Output, whitening: Whitening, data: Data, k: int, fit: Vecchia
) -> tuple[Noise | None, float, int]:
    """Take one Fisher scoring step for the covariates' effects on output k's nugget.

    Returns the new estimate, its gain in log-likelihood, and the number of working values used. A
    value that ties with a neighbour is left out, or the nugget would shrink on to the ties.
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
        return output.noise, 0.0, len(untied)
    shares, rows, errors = matrix[untied], whitening.rows, whitening.errors(data.y[:, k])[untied]
    shares.data = (shares.data * fit.values["nugget_std"][k] * factor[shares.indices]) ** 2
    common = student.log_scale(errors)
    working = shares @ np.log(factor) + student.scoring_step(errors, common) - common
    constant = np.ones((len(factor), 1))
    regression = Regression(Whitening(shares, rows[untied], constant), output.basis.additive)
    found = regression.fit_noise(working, k)

    middle = float(np.median(found.fitted[rows]))
    factor = np.exp(np.clip(found.fitted - middle, -WIDEST, WIDEST))
    size = float(np.sqrt(np.mean(factor[rows] ** 2)))
    noise = Noise(found.estimates, -middle - np.log(size), factor / size, found.freedom)
    return noise, regression.evidence(working), len(working)

"""The pilot's steps from y to Gaussian values, and from those values to the fit's data.

Every estimate of the covariance comes from winsorised values, but the warp is fitted to the values
as they are. A wrong smoothness or anisotropy could pass for a warp, so the warp is judged with nu
free and with any anisotropy that shows.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from ..._fitted.effects import coefficients_of, with_noise
from ..._inference.pilot.output import Output, noise_factors
from ..._inference.pilot.regression import Estimate
from ..._inference.pilot.values import changes_in_time
from ..._model.parameters import Parameter
from ..._specification import Specification
from ..._terms.effects import Effect, Gaps, Interaction
from ..._terms.matern import Matern
from ..._terms.smoothness import SMALLEST_NU
from ..draft import Draft, Pilot
from ..training import Training
from .shape import choose_anisotropy, first_fits, possible_shape


def settle_values(specification: Specification[Matern], draft: Draft) -> Specification[Matern]:
    """Fit a first covariance, and then the family's warp or working values and the effects."""
    problem, training = draft.problem(specification.gaussian()), draft.training
    specification = specification.using(*possible_shape(problem))
    field, family = specification.field, specification.family
    values = family.pilot_values(problem.data, training.measurements)
    # A smooth field would have to meet a shore at a right angle, which real ones do not.
    largest = (2 if field.domain else 4) - field.dimension / 2
    nu = Parameter(field.nu, SMALLEST_NU, largest, free=field.smoothness.open_outputs)
    first = values.start() if values.is_needed else changes_in_time(values.start())
    fits = first_fits(first, field.dimension, field.anisotropy, nu, values.rescaled(problem.fixed))
    anisotropy, fit = choose_anisotropy(field.anisotropy, *fits, values.gain)
    data, fit = values.run(fit)
    settled = family.settled(values.outputs, training.targets)
    draft.pilot = Pilot(problem, values, settled, data, fit, fits, anisotropy.used)
    return replace(specification, family=settled.family).noting(*settled.notes)


def settle_effects(specification: Specification[Matern], draft: Draft) -> Specification[Matern]:
    """Move the training data to the pilot's working values, and subtract its shrunken effects.

    Each open effect also records in which outputs it is strong.
    """
    pilot, seen = draft.pilot, draft.training
    draft.training = seen.with_working(specification, pilot.settled)
    groups = [group for of_covariate in pilot.outputs[0].basis.groups for group in of_covariate]
    if groups:
        draft.training = _with_effects(draft.training, seen, pilot.outputs)
    in_mean = [output.effects.estimates if output.effects else [] for output in pilot.outputs]
    in_nugget = [output.noise.estimates if output.noise else [] for output in pilot.outputs]

    def strong(term: Effect, by_output: list[list[Estimate]]) -> tuple[bool, ...]:
        pairs = (zip(groups, estimates) for estimates in by_output)
        return tuple(
            any(x.is_strong for group, x in of_output if group.term == term) for of_output in pairs
        )

    effects = [
        replace(term, strong=strong(term, in_mean), strong_in_nugget=strong(term, in_nugget))
        if term.is_open
        else term
        for term in specification.effects
    ]
    weak = (False,) * specification.n_outputs
    listed = (
        x for x in effects if not (isinstance(x, Gaps) and x.strong == x.strong_in_nugget == weak)
    )
    return specification.with_terms(Effect, listed)


def _with_effects(training: Training, seen: Training, outputs: Sequence[Output]) -> Training:
    """The training data with the pilot's effects on the mean and on the nugget.

    `seen` is the training data as the pilot saw them, with the rows in the pilot's order.
    """
    groups, found = (
        outputs[0].basis.groups,
        [output.effects for output in outputs if output.effects],
    )
    interactions = [
        cast(Interaction, of_covariate[0].term) for of_covariate in groups[seen.values.shape[1] :]
    ]
    training, seen = (version.with_interactions(interactions) for version in (training, seen))
    covariates = seen.encoding.covariates or []
    coefficients = [coefficients_of(covariates, seen.values, groups, x.estimates) for x in found]
    rows = np.argsort(seen.encoding.order)[training.encoding.order]
    fitted, variance = np.transpose([(x.fitted[rows], x.variance[rows]) for x in found], (1, 2, 0))
    noises = [output.noise for output in outputs]
    coefficients = [
        with_noise(x, groups, noise.estimates) if noise else x
        for x, noise in zip(coefficients, noises)
    ]
    training = training.with_effects(
        [list(by_output) for by_output in zip(*coefficients)], fitted, variance
    )
    if (factors := noise_factors(noises)) is None:
        return training
    return training.with_noise(np.array([x.level if x else 0.0 for x in noises]), factors[rows])

"""The pilot's step from y to Gaussian values.

Every estimate of the covariance comes from winsorised values, but the warp is fitted to the values
as they are. A wrong smoothness or anisotropy could pass for a warp, so the warp is judged with nu
free and with any anisotropy that shows.
"""

from dataclasses import replace

from ..._inference.pilot.values import changes_in_time
from ..._model.parameters import Parameter
from ..._specification import Specification
from ..._terms.matern import Matern
from ..._terms.smoothness import SMALLEST_NU
from ..draft import Draft, Pilot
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

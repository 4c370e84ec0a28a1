"""Handing the covariates' effects from the pilot to the fit, and taking the fit's estimates back.

The pilot's coefficients become an origin, and its variances a start. The Gaussian fit estimates
both again under the whole model's covariance, and judges anew which terms are strong.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._fitted.effects import Coefficients, coefficients_of, with_noise
from .._fitted.encoding import Encoding
from .._inference.data import Data
from .._inference.pilot.output import Output, noise_factors
from .._inference.pilot.regression import ColumnGroup, Estimate, Regressed
from .._inference.shrinkage import PriorGroup, Shrinkage
from .._specification import Specification
from .._terms.effects import Effect, Gaps, level_patterns
from .._terms.matern import Matern
from .._typing import Array
from .draft import Draft
from .training import Training


class _Key(NamedTuple):
    """The output of a `PriorGroup`, and the position of its `ColumnGroup` among all of them."""

    output: int
    position: int


def settle_effects(specification: Specification[Matern], draft: Draft) -> Specification[Matern]:
    """Move the training data to the pilot's working values, and make its effects part of beta."""
    pilot, seen = draft.pilot, draft.training
    draft.training = seen.with_working(specification, pilot.settled)
    if pilot.outputs[0].basis:
        training, seen = (x.with_interactions(pilot.interactions) for x in (draft.training, seen))
        training = _with_effects(training, seen, pilot.outputs)
        groups = _prior_groups(training, pilot.outputs)
        draft.training = replace(training, data=training.data.shrunk_by(Shrinkage(groups)))
    return specification


def close_effects(specification: Specification[Matern], draft: Draft) -> Specification[Matern]:
    """Record the Gaussian fit's estimates of the effects, and in which outputs each is strong."""
    outputs, training = draft.pilot.outputs, draft.training
    groups = [group for of_covariate in outputs[0].basis.groups for group in of_covariate]
    in_mean = _under_whole_model(draft) if groups else [[] for _ in outputs]
    in_nugget = [output.noise.estimates if output.noise else [] for output in outputs]
    if groups:
        draft.training = replace(
            training,
            encoding=_described(
                training, outputs, in_mean, specification.family.link_name == "log"
            ),
        )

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
    basis, found = outputs[0].basis, _regressed(outputs)
    groups = basis.groups
    covariates = seen.encoding.covariates or []
    coefficients = [coefficients_of(covariates, basis, x.estimates) for x in found]
    rows = np.argsort(seen.encoding.order)[training.encoding.order]
    fitted, variance = np.transpose([(x.fitted[rows], x.variance[rows]) for x in found], (1, 2, 0))
    noises = [output.noise for output in outputs]
    coefficients = [
        with_noise(x, groups, noise.estimates) if noise else x
        for x, noise in zip(coefficients, noises)
    ]
    coefficients = [
        _with_patterns(*x, groups, seen.data, k) for k, x in enumerate(zip(coefficients, found))
    ]
    training = training.with_effects(
        [list(by_output) for by_output in zip(*coefficients)], fitted, variance
    )
    if (factors := noise_factors(noises)) is None:
        return training
    return training.with_noise(np.array([x.level if x else 0.0 for x in noises]), factors[rows])


def _with_patterns(
    coefficients: list[Coefficients],
    found: Regressed,
    groups: list[list[ColumnGroup]],
    data: Data,
    k: int,
) -> list[Coefficients]:
    """Output k's coefficients, with the `level_patterns` of each category whose levels are held."""
    every, rows = [group for of_covariate in groups for group in of_covariate], data.observed[:, k]
    if not any(group.is_sparse for group in every):
        return coefficients
    pairs = zip(every, found.estimates)
    refitted = (group.columns[:, x.is_refitted] for group, x in pairs if not group.is_sparse)
    trend = np.hstack([data.sites.design[:, k], *refitted])[rows]
    return [
        replace(x, patterns=level_patterns(own[0].columns[rows], trend))
        if own and own[0].is_sparse
        else x
        for x, own in zip(coefficients, groups)
    ]


def _prior_groups(training: Training, outputs: Sequence[Output]) -> list[PriorGroup]:
    """The prior of the effects' coefficients in beta, from the pilot's estimates.

    The pilot takes the steps of time for independent, and so overstates the evidence. In time,
    every open group therefore starts weak.
    """
    encoding, by_covariate = training.encoding, outputs[0].basis.groups
    alike, found = Counter(group.kind for groups in by_covariate for group in groups), []
    for k, regressed in enumerate(_regressed(outputs)):
        remaining = enumerate(regressed.estimates)
        for j, (groups, effects) in enumerate(zip(by_covariate, encoding.effects or ())):
            columns, units = encoding.columns_of(j, k), effects[k].unit / encoding.scale[k]
            for group, (position, estimate) in zip(groups, remaining):
                unit, units = np.split(units, [len(estimate.mean)])
                own, columns = np.split(columns, [np.count_nonzero(unit)])
                is_open = group.strong is None and not group.is_flat
                found += [
                    PriorGroup(
                        key=_Key(k, position),
                        columns=own,
                        centre=-(estimate.mean * unit)[unit > 0],
                        unit=unit[unit > 0],
                        std=estimate.prior_std,
                        widest=None if group.is_flat else regressed.spread or 1.0,
                        pool=(k, group.kind),
                        is_strong=estimate.is_strong and not (is_open and encoding.clock),
                        among=alike[group.kind] * is_open,
                    )
                ] * bool(len(own))
            if len(columns):
                found.append(_prior_of_patterns(effects[k], columns, encoding.scale[k]))
    return found


def _prior_of_patterns(effect: Coefficients, columns: Array, scale: float) -> PriorGroup:
    """The prior that a category's held levels give to the coefficients of their patterns."""
    assert effect.patterns is not None
    count = len(effect.patterns)
    return PriorGroup(
        key=None,
        columns=columns,
        centre=-effect.mean[:count] @ effect.patterns / (count * scale),
        unit=np.full(len(columns), 1 / (np.sqrt(count) * scale)),
        std=effect.prior_std[0],
        widest=0.0,
    )


def _under_whole_model(draft: Draft) -> list[list[Estimate]]:
    """The pilot's estimates by output, with those of the Gaussian fit wherever it has any."""
    if draft.sampling is not None:
        data, beta = draft.sampling.problem.data, draft.sampling.start.maximum.beta
    else:
        assert draft.solved is not None
        data, beta = draft.solved.solution.data, draft.solved.solution.beta
    estimates = [list(regressed.estimates) for regressed in _regressed(draft.pilot.outputs)]
    for group in data.shrinkage.groups if data.shrinkage else ():
        if isinstance(group.key, _Key):
            k, position = group.key
            old, mean = estimates[k][position], estimates[k][position].mean.copy()
            mean[old.is_refitted] += beta[group.columns] / group.unit
            estimates[k][position] = replace(
                old,
                mean=mean,
                prior_std=group.std,
                is_strong=group.is_strong,
                decision=group.decision,
            )
    return estimates


def _described(
    training: Training, outputs: Sequence[Output], estimates: list[list[Estimate]], is_logged: bool
) -> Encoding:
    """The encoding with each effect's size, prior and note at these estimates. Its origin stays."""
    encoding, covariates = training.encoding, training.encoding.covariates or []
    final = (coefficients_of(covariates, outputs[0].basis, x, is_logged) for x in estimates)
    effects = []
    for covariate, *both in zip(covariates, encoding.effects or (), zip(*final)):
        # The known errors that a parent's gaps cause rest on the pilot's size.
        kept = ("mean", "level", "noise", "patterns", *["size"] * covariate.is_parent)
        effects.append(
            [replace(new, **{x: getattr(old, x) for x in kept}) for old, new in zip(*both)]
        )
    return replace(encoding, effects=effects)


def _regressed(outputs: Sequence[Output]) -> list[Regressed]:
    return [output.effects for output in outputs if output.effects]

"""The two entry points: `fit` estimates a model, and `search_and_fit` first chooses one."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._data.roles import Rows
from .._data.samples import Stacking
from .._data.targets import Targets
from .._fitted.interface import SingleField
from .._fitted.model import FittedModel
from .._runtime import our_threads, random_generator
from .._specification import AnySpecification, Specification, SpecificationByOutput
from .._terms.effects import Levels
from .._warnings import warn
from .dependence import choose_dependence
from .draft import Draft
from .families import in_parts, likelier, with_ceilings
from .outputs import fit_by_output
from .problem import Settings
from .steps import steps_for
from .training import with_further


def fit(
    specification: AnySpecification,
    rows: Rows,
    y: Targets,
    settings: Settings = Settings(),
    start: SingleField | None = None,
) -> SingleField:
    """Estimate the parameters of a specification that leaves no choice open.

    `start` is an earlier model, whose estimates are the starting values.
    """
    if choices := specification.open_choices:
        raise ValueError(f"The specification leaves {choices} open. Use search_and_fit.")
    with _guarded():
        rows, y = _with_samples_joined(specification, rows, y)
        if isinstance(specification, SpecificationByOutput):
            return fit_by_output(fit, specification, rows, y, settings, start)
        if _has_parts(specification, y):
            return in_parts(partial(fit, settings=settings), specification, rows, y)
        draft = Draft.of(specification, rows, y, settings, _joint(start))
        return _finished(draft.through(steps_for(specification, searching=False)))


def search_and_fit(
    specification: AnySpecification,
    rows: Rows,
    y: Targets,
    settings: Settings = Settings(),
    last: SingleField | None = None,
) -> SingleField:
    """Make the open choices of a specification, and fit the result.

    The outputs' dependence comes first, then the family, and then the `SEARCH` of one joint model.
    Its steps estimate as they choose, so their end is the fit of the specification that they reach.
    """
    with _guarded():
        joined = _with_samples_joined(specification, rows, y)
        if isinstance(specification, Specification):
            specification = choose_dependence(specification, *joined, settings)
        if isinstance(specification, SpecificationByOutput):
            rows, y = joined if specification.order else (rows, y)
            return fit_by_output(search_and_fit, specification, rows, y, settings, last)
        specification = with_further(specification, rows, y)
        if rivalry := specification.family.rival(y, rows.share_of_polygons > 1 / 2):
            return likelier(
                partial(search_and_fit, settings=settings, last=last),
                rivalry,
                specification,
                rows,
                y,
            )
        if _has_parts(specification, y):
            return in_parts(partial(search_and_fit, settings=settings), specification, rows, y)
        specification = replace(specification, presence=None)
        if not specification.open_choices:
            return fit(specification, *joined, settings, last)
        draft = Draft.of(specification, *joined, settings, _joint(last))
        return _finished(draft.through(steps_for(specification, searching=True)))


def _finished(draft: Draft) -> FittedModel:
    """The fitted model from a draft that has been through its steps.

    A type G model makes its ascent here, unless the search already has, and its final draws.
    """
    assert not draft.specification.open_choices
    solved, settings, ascent = draft.solved, draft.settings, draft.ascent
    if solved is None:
        assert draft.sampling is not None
        rng = random_generator(settings.random_state)
        ascent = ascent or draft.sampling.estimate(rng)
        solved = draft.sampling.finish(ascent, rng)
    if not solved.solution.converged and solved.solution.n_iter >= settings.max_iter:
        warn(
            f"{settings.title} did not converge in max_iter={settings.max_iter} iterations. Raise "
            "max_iter or tol.",
            ConvergenceWarning,
        )
    encoding = draft.training.encoding
    fitted = FittedModel.of(draft.specification, encoding, solved.solution, solved.predictor)
    return (
        replace(fitted, trace=ascent.trace)
        if ascent
        else with_ceilings(fitted, draft.plain.targets)
    )


def _has_parts(specification: Specification[Any], y: Targets) -> bool:
    """Whether y has zeros that need a model of their own."""
    return specification.family.has_hurdle and bool((y.values == 0).any())


def _with_samples_joined(
    specification: AnySpecification, rows: Rows, y: Targets
) -> tuple[Rows, Targets]:
    """X and y with the outputs of each sample in one row, if they may depend on one another."""
    if isinstance(specification, SpecificationByOutput):
        if specification.order is None:
            return rows, y
        specification = specification.outputs[0]
    if rows.stacking is not None or not specification.family.shares_samples:
        return rows, y
    levels = [x.covariate for x in specification.effects if isinstance(x, Levels)]
    categories = [k for j, k in enumerate(rows.roles.covariates) if j in levels]
    stacking = Stacking.of(rows.table, rows.roles, categories, y.by_output, rows.spherical)
    return (rows, y) if stacking is None else (replace(rows, stacking=stacking), stacking.joined(y))


def _joint(model: SingleField | None) -> FittedModel | None:
    """The earlier model if it is one joint fit, which can serve as a warm start; otherwise None."""
    return model if isinstance(model, FittedModel) else None


@contextmanager
def _guarded() -> Iterator[None]:
    """Run a fit on the package's threads, and turn a `LinAlgError` into an error with a remedy."""
    with our_threads():
        try:
            yield
        except np.linalg.LinAlgError as error:
            raise ValueError(
                "The model's covariance is not positive definite. Use a smaller nu or a coarser "
                "mesh, free any fixed nugget or correlation, and check y for absurd values."
            ) from error

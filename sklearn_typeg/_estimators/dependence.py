"""How the outputs depend on one another, where the argument `dependence` leaves that open."""

from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._data.training import Source
from .._description.rule import FEWEST_VALUES
from .._inference.pilot.dependence import choose_dependence
from .._warnings import collecting
from .choices import PLAIN, MaternChoices, bounds_for
from .in_order import order_of
from .piloting import after_pilot
from .spatial import fitting

_MOST_TRIANGULAR = 3
"""A joint fit of more outputs costs too much to be the default."""


class Form(NamedTuple):
    name: str
    reason: str
    in_order: bool = False
    """Whether the outputs are fitted one at a time."""

    def __str__(self) -> str:
        return f"dependence: {self.name} ({self.reason})"


def form_of(estimator: Any, source: Source) -> Form:
    asked, p = estimator.dependence, source.targets.n_outputs
    if asked is not None:
        return Form(asked, "as requested", asked == "conditional" and p > 1)
    if obstacle := "there is one output" if p == 1 else _obstacle(estimator, p):
        return Form("triangular", obstacle)
    if p > _MOST_TRIANGULAR:
        return Form("conditional", f"there are over {_MOST_TRIANGULAR} outputs", True)
    if (~np.isnan(source.targets.by_output)).all(axis=1).sum() < FEWEST_VALUES:
        return Form("triangular", "few rows hold every output")
    name, evidence = _piloted(estimator, source)
    return Form(name, f"chosen by BIC; {evidence}", name != "triangular")


def _obstacle(estimator: Any, n_outputs: int) -> str | None:
    """What the arguments say that has its meaning only in one joint model."""
    choices = MaternChoices.of(estimator, n_outputs)
    if choices.plain:
        return PLAIN
    if choices.held.anything or not estimator.fit_intercept:
        return "a parameter is held"
    return None if estimator._shares_only_fields() else "the outputs share their noise"


def _piloted(estimator: Any, source: Source) -> tuple[str, str]:
    """The pilot has the outputs in their order, under any warps, and at the usual smoothness."""
    order, targets = order_of(source), source.targets
    wishes = MaternChoices.of(estimator, targets.n_outputs).warps
    gaussian = copy(estimator._gaussian_estimator())
    gaussian._with(nu=2 - len(source.roles.coords) / 2, local_scale=False, dependence="diagonal")
    with collecting(), fitting(replace(source, targets=targets[order], last=None)) as training:
        bounds = bounds_for(estimator, targets)[:, order]
        _, problem = after_pilot(training, gaussian._problem, wishes, bounds)
        return choose_dependence(problem)

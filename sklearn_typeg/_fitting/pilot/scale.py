"""Estimating the local scale: the factor by which the variability changes across the map.

Under a stationary model the pilot's whitened errors are independent and alike, so any spatial
pattern in their sizes is the local scale. Its logarithm is taken to be a Matérn field in its own
right, and is kriged from the errors by iterated least squares (Breslow and Clayton 1993). The
likelihood then sets that field's range, and how far it is shrunk towards a constant.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ..._data.targets import Targets
from ..._inference.data import Data, Sites
from ..._inference.likelihood import GaussianLikelihood
from ..._inference.newton import Maximum, maximise
from ..._inference.observations import Observations
from ..._inference.pilot import student
from ..._inference.pilot.values import changes_in_time
from ..._inference.pilot.vecchia import Vecchia
from ..._inference.pilot.whitening import Whitening
from ..._inference.posterior import Posterior
from ..._inference.prediction.field import taper_of
from ..._mesh import Elements, Mesher
from ..._model.choice import FEWEST_VALUES, TOO_FEW_VALUES, Decision, accept, penalty
from ..._model.field import Field, FieldModel
from ..._model.matern_block import MaternBlock
from ..._model.nugget import Nugget
from ..._model.parameters import Parameter, Space, rho_parameter
from ..._specification import Specification
from ..._terms.local_scale import LocalScale
from ..._terms.matern import Matern, MaternOperator
from ..._typing import Array
from ..._warnings import warn_unconverged
from ..draft import Draft

_SITES_PER_CELL = 2.0
"""The spacing of the local scale's mesh, in spacings of the sites."""
_MARGIN = 0.5
"""How far the local scale's mesh reaches beyond the sites, as a share of their extent."""
_MOST_NODES = {1: 2000, 2: 3000, 3: 1200}
"""The most nodes in the local scale's mesh, by dimension."""
_FEWEST_CELLS = 2.5
"""The shortest range of the log scale, in cells of its mesh."""
_LONGEST = 2.0
"""The longest range of the log scale, in extents of the sites."""
_STD = 0.02, 0.3, 1.5
"""The least, the starting and the greatest standard deviation of the log scale."""
_ROUNDS = 4
"""The rounds of iterated least squares for the log scale."""
_MAX_ITER = 100
"""The most iterations of Newton's method in each round."""
_TOL = 0.1
"""The tolerance of Newton's method in each round, as a gain in log-likelihood."""
WIDEST = np.log(30.0)
"""The bound on the absolute logarithm of a local scale, or of a factor on the nugget. Where y is
flat, that logarithm would otherwise fall without end."""


def settle_local_scale(specification: Specification[Matern], draft: Draft) -> Specification[Matern]:
    """Estimate the local scale, from winsorised values only if heavy tails will take outliers."""
    pilot, scale = draft.pilot, specification.field.local_scale
    calm = pilot.values.winsorised(pilot.data, pilot.fit)
    pilot.is_peaked = not np.array_equal(calm.y, pilot.data.y, equal_nan=True)
    fit = pilot.fit = pilot.fit.on(changes_in_time(calm))
    if scale.wanted is not False:
        data = fit.data if specification.family.nugget.heavy_tailed else changes_in_time(pilot.data)
        scale = _estimated(scale, data, fit, pilot.problem.spherical, draft.training.targets)
    if scale.used:  # Refit, or the most variable region would set the anisotropy and smoothness.
        pilot.fit = fit.on(fit.data, scale.at(pilot.data.sites.points))
    return specification.using(scale.closed())


def _estimated(
    part: LocalScale, data: Data, fit: Vecchia, spherical: bool, targets: Targets
) -> LocalScale:
    """The local scale with a factor for each output that wants one or whose data support one."""
    enough = data.observed.sum(axis=0) >= FEWEST_VALUES
    if not (tried := [k for k in part.outputs if part.wanted or enough[k]]):
        return replace(part, reason=TOO_FEW_VALUES)
    mesher = fit.mesher(spherical)
    spacing = np.minimum(_SITES_PER_CELL * mesher.spacing, mesher.extent / (2 * _FEWEST_CELLS))
    kriging = _ScaleKriging(mesher, spacing, data.typical_points)
    logs, freedom = np.zeros((kriging.mesh.n_nodes, data.n_outputs)), {}
    for k in tried:
        whitening = Whitening.of(data, k, fit, every=True)
        points, errors = data.sites.points[whitening.rows], whitening.errors(data.y[:, k])
        decision, logs[:, k], freedom[k] = kriging.run(points, errors, bool(part.wanted))
        subject = f"a factor for {targets.label(k)}" if data.n_outputs > 1 else ""
        part = part.decided(decision, subject) if decision else part
    if not (outputs := tuple(k for k in tried if part.wanted or freedom[k])):
        return part
    whole = part.freedom + sum(freedom.values())
    return replace(part, used=True, outputs=outputs, mesh=kriging.mesh, logs=logs, freedom=whole)


class _ScaleKriging:
    """Kriges the logarithm of the local scale on a coarse mesh, from whitened errors."""

    def __init__(self, mesher: Mesher, spacing: Array, typical_points: Array) -> None:
        self.mesh = mesher.lattice(spacing, _MARGIN, _MOST_NODES[mesher.dimension])
        elements, location = Elements(self.mesh), self.mesh.locate(typical_points)
        operator = MaternOperator([MaternBlock(elements, np.zeros(1), "diagonal")])
        self._model = FieldModel.gaussian(operator, Nugget(1))
        cell = np.median(elements.h[location.nodes]) ** (1 / mesher.dimension)
        root, longest = np.sqrt(16 - 4 * mesher.dimension), _LONGEST * mesher.extent
        lowest, highest = root / longest, root / min(_FEWEST_CELLS * cell, longest)
        least, start, most = _STD
        self._space = Space(
            {
                "kappa": Parameter(np.array([np.sqrt(lowest * highest)]), lowest, highest),
                "sigma": Parameter(np.array([start]), least, most),
                "nugget_std": Parameter(np.ones(1), 0.5, 10.0),
                "rho": rho_parameter(1, False),
                "nugget_rho": rho_parameter(1, False),
            }
        )

    def run(
        self, points: Array, errors: Array, wanted: bool
    ) -> tuple[Decision | None, Array, float]:
        """Estimate the log scale from the whitened `errors` at the `points`.

        Returns the BIC rule's decision (None if the scale is `wanted`), the log scale at the nodes
        and its degrees of freedom. The last two are zero if the scale is not kept. The first round
        is a score test of a constant scale, and makes the decision.
        """
        n, space, zeros = len(errors), self._space, np.zeros(self.mesh.n_nodes)
        if not np.median(np.abs(errors)) > 1e-9:
            return None if wanted else accept(0, 2, n), zeros, 0
        sites, nothing = Sites(points, np.ones((n, 1, 1)), np.zeros(n, int)), np.zeros((n, 1))
        data = Data(sites, nothing, nothing)
        seen = Observations.of(data, np.arange(n), self._model.operator, False)
        at_sites: Array | float = student.log_scale(errors, _ROUNDS)
        decision = None
        for round_ in range(_ROUNDS):
            seen = replace(seen, y=student.scoring_step(errors, at_sites))
            likelihood = partial(GaussianLikelihood, self._model, [seen], space, data=data)
            constant = -n * (np.log(2 * np.pi * seen.y.var()) + 1) / 2
            bar = -np.inf if wanted or round_ else constant + penalty(2, n)
            maximum = maximise(likelihood, space, _MAX_ITER, _TOL, to_beat=bar)
            if not maximum.converged:
                warn_unconverged("The pilot fit of the local scale", "Give local_scale=False.")
            if not (wanted or round_):
                decision = accept(maximum.value - constant, 2, n)
                if not decision.kept:
                    return decision, zeros, 0
            posterior = Posterior(Field(self._model, maximum.values), seen)
            at_sites = seen.y - posterior.mean(maximum.beta).residual
            space = space.starting_at(maximum.values)
        return decision, *self._expected(posterior, maximum, points)

    def _expected(
        self, posterior: Posterior, maximum: Maximum, points: Array
    ) -> tuple[Array, float]:
        """The logarithm of the scale's posterior mean at the nodes, and its degrees of freedom.

        The scale has a root mean square of one over the sites, and tapers to one far from them.
        """
        pattern, seen = self._model.operator.pattern, posterior.observations
        variance, prior = posterior.covariance[pattern.indptr[1:] - 1], maximum.values["sigma"] ** 2
        logs = posterior.mean(maximum.beta).w + np.minimum(variance, prior) / 2
        logs = np.clip(logs, -WIDEST, WIDEST)
        logs -= np.log(np.mean(np.exp(2 * (seen.projector @ logs)))) / 2
        leverages = seen.covariances(posterior.covariance) * posterior.working.precision
        return taper_of(posterior.field, points) * logs, float(leverages.sum())

"""The Gaussian fit of a Matérn field, and the choice among its optional parts."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..._description.matern import MaternField
from ..._description.parameters import PRECISE_NUGGET, Pilot
from ..._description.parts import Anisotropy, Domain, LongRange, Part, Situation
from ..._mesh import Need, Triangulation
from ..._mesh.build import Plan
from ..._model.field import Field
from ..._model.parameters import Space
from ..._runtime import Workers
from ..._threads import together
from ..._typing import Array, Values
from ..prediction.loo import standardised_errors
from ..problem import Problem
from .criterion import overdispersion, penalty
from .preparation import Preparation, prepared
from .resolution import Resolution
from .search import NEAR_THE_BOUND, Fit, Search, Trial

_LEAST_SIGMA, _LEAST_NUGGET = 0.1, 0.002
"""Starting values from which the likelihood can still be climbed."""
_MANY_RANGES, _INFLATED, _LEAST_SHARE = 10, 1.25, 0.1
"""Ranges across the data; an excess of sigma that chance does not explain; and the share of the
variance that the field may always have."""
_LEVELLINGS = 4
_LARGE, _DRAFT = 7000, 9
"""With more nodes, the parts are chosen on a draft whose cells are this many times larger."""


class MaternSearch(Search[MaternField]):
    def __init__(
        self,
        problem: Problem[MaternField],
        workers: Workers,
        preparation: Preparation | None = None,
    ) -> None:
        field, self._survey = preparation or prepared(problem)
        self._final: Plan | None = None
        self._coarseness = 1.0
        super().__init__(replace(problem, description=field), workers)

    @property
    def _metric(self) -> Array | None:
        return self.problem.description.part(Anisotropy).metric

    @property
    def _smooth(self) -> bool:
        return bool((self.nu > 2 - self.problem.description.dimension / 2).any())

    def _first_pilot(self) -> Pilot:
        pilot, survey = super()._first_pilot(), self._survey
        if survey is None or not self.problem.description.automatic:
            return pilot
        return replace(
            pilot,
            range_=np.sqrt(8 * self.nu) / survey.kappa,
            sigma=np.maximum(survey.sigma, _LEAST_SIGMA),
            nugget_std=np.maximum(survey.nugget_std, _LEAST_NUGGET),
            smallest_nugget=PRECISE_NUGGET if self._smooth else pilot.smallest_nugget,
        )

    @cached_property
    def _resolutions(self) -> list[Resolution]:
        """For each output."""
        pilot, data, mesher = self.pilot, self.data, self._mesher
        nugget = pilot.nugget_std if self._survey is None else self._survey.nugget_std
        noise = np.sqrt(nugget**2 + data.known.mean(axis=0)) / pilot.sigma
        # One replicate of one output may have fewer sites than there are in all.
        sparser = np.maximum(mesher.n_sites * data.n_replicates / data.observed.sum(axis=0), 1)
        spacings = mesher.spacing * sparser[:, None] ** (1 / mesher.dimension)
        kappa = np.sqrt(8 * self.nu) / pilot.range_
        return [
            Resolution.of(self.nu[k], kappa[k], noise[k], spacings[k], mesher.dimension)
            for k in range(data.n_outputs)
        ]

    def _automatic_mesh(self) -> Triangulation:
        """In an automatic model, refined until its share of the error is negligible."""
        if not self.problem.description.automatic:
            return super()._automatic_mesh()
        mesher, each = self._mesher, self._resolutions
        need = Need(
            spacing=np.min([one.needed() for one in each], axis=0),
            distinct=min(one.distinct for one in each),
            smooth=self._smooth,
        )
        plan = mesher.following(need, self._meshed_range, self._n_sites, len(self.nu))
        self._shortfall = max(one.share(plan.spacing) for one in each)
        self._final, self._coarseness = None, 1.0
        if len(plan.nodes) > _LARGE and self.problem.description.part(LongRange).wanted is None:
            self._final, self._coarseness = plan, _DRAFT ** (1 / mesher.dimension)
            plan = mesher.coarser(plan, self._coarseness)
        return mesher.triangulate(plan.nodes)

    def _fit(self, previous: Fit[MaternField] | None) -> Fit[MaternField]:
        """While the parts are chosen on a draft, another thread can build the mesh itself."""
        if self._final is None:
            return self._with_parts(previous)
        nodes = self._final.nodes
        fit, self._on_final = together(
            lambda: self._with_parts(previous),
            lambda: self._discretised(self._mesher.triangulate(nodes)),
        )
        return fit

    def _refine(self, fit: Fit[MaternField]) -> bool:
        return self._final is None and super()._refine(fit)

    def _finish(self, fit: Fit[MaternField]) -> Fit[MaternField]:
        """If the parts were chosen on a draft of the mesh, move to the mesh itself.

        Each step is then costly, and the last ones would not move a prediction, so it stays rough.
        """
        if self._final is None:
            return super()._finish(fit)
        self.elements, self.pilot = self._on_final
        self._coarseness = 1.0
        field, situation = fit.trial.description, self._situation
        for part in field.parts:
            field = field.using(part.added(situation)) if part.used else field
        space = self._space(field.parameters(situation), fit.values)
        fit = self._climb(self._trial(field), space, last=True)
        limited, long_range = self._within_variance(fit), field.part(LongRange)
        if limited is fit or long_range.used:
            return limited
        # The draft's range was held up further still, and may have stood in for a second field.
        return self._with_or_without(long_range, limited, {})

    def _with_parts(self, previous: Fit[MaternField] | None) -> Fit[MaternField]:
        """Add the parts in turn. On a finer mesh, go on from the last one that was kept."""
        field = self.problem.description if previous is None else previous.trial.description
        start = self.problem.start if previous is None else previous.values
        situation = self._situation
        parts = [part for part in field.parts if part.wanted is not False]
        for part in parts:
            if part.obstacle and not part.possible(situation):
                field = field.using(replace(part, reason=part.obstacle))
        parts = [part for part in parts if part.possible(situation)]
        last_kept = max((k for k, part in enumerate(parts) if part.used), default=-1)
        untried = parts[last_kept + 1 :]
        at_once = [part for part in untried if part.wanted and not part.grows_from_a_fit]
        for part in at_once:
            field = field.using(part.added(situation))
        fit = self._climb(self._trial(field), self._space(field.parameters(situation), start))
        fit = self._within_variance(fit)
        for part in untried:
            if part not in at_once:
                fit = self._with_or_without(part, fit, start)
        return fit

    def _climb(
        self,
        trial: Trial[MaternField],
        space: Space,
        exact: bool = False,
        last: bool = False,
        to_beat: float = -np.inf,
    ) -> Fit[MaternField]:
        """Within a domain, level the variance for the present ranges and climb, until they stay."""
        if not trial.description.has(Domain):
            return super()._climb(trial, space, exact, last, to_beat)
        for _ in range(_LEVELLINGS):
            domain, start = trial.description.part(Domain), space.values(space.start)
            if not domain.suits(start):
                trial = self._trial(trial.description.using(domain.levelled_at(start)))
            fit = super()._climb(trial, space, exact, last, to_beat)
            if trial.description.part(Domain).suits(fit.values) or fit.maximum.value < to_beat:
                break
            space = space.starting_at(fit.values)
        return fit

    def _within_variance(self, fit: Fit[MaternField]) -> Fit[MaternField]:
        """Keep a field that the mesh cannot resolve from varying more than the data do.

        With the range held up by its bound, the likelihood would match the differences between
        neighbours by inflating sigma, and so every spread away from them. Data that span many
        ranges show their variance well.
        """
        values, pilot, space = fit.values, self.pilot, fit.maximum.space
        range_, variance = np.sqrt(8 * self.nu) / values["kappa"], np.nanvar(self.data.y, axis=0)
        stopped = range_ < min(NEAR_THE_BOUND * pilot.shortest_range, pilot.extent / _MANY_RANGES)
        room = np.sqrt(np.maximum(variance - values["nugget_std"] ** 2, _LEAST_SHARE * variance))
        sigma = space.parameters["sigma"]
        inflated = stopped & (values["sigma"] > np.maximum(_INFLATED * room, sigma.lower))
        if not (self.problem.description.automatic and inflated.any()):
            return fit
        upper = np.where(inflated, np.maximum(room, sigma.lower), sigma.upper)
        space = Space(space.parameters | {"sigma": replace(sigma, upper=upper)})
        return self._climb(fit.trial, space.starting_at(values), last=fit.maximum.point is not None)

    def _with_or_without(self, part: Part, fit: Fit[MaternField], warm: Values) -> Fit[MaternField]:
        """The fit with one more part, if that is wanted or improves the criterion (BIC)."""
        situation = self._situation
        field = fit.trial.description.using(part.added(situation))
        parameters = field.parameters(situation) | {"sigma": fit.maximum.space.parameters["sigma"]}
        space = self._space(parameters, part.start(fit.values, warm, situation))
        bar = -np.inf
        if not part.wanted:
            bar = penalty(space.size - fit.maximum.space.size, part.n_informative(situation))
            inflation = overdispersion(_errors(fit)) if part.mimicked_by_outliers else 1.0
            bar = fit.maximum.value + inflation * bar
        trial = (
            self._trial(field) if part.changes_operator else replace(fit.trial, description=field)
        )
        larger = self._climb(trial, space, to_beat=bar)
        return larger if part.wanted or larger.maximum.value > bar else fit

    @property
    def _situation(self) -> Situation:
        sites = self.data.sites[self.data.measured_rows]
        return Situation(
            points=sites.points,
            times=sites.time,
            n_replicates=self.data.n_replicates,
            pilot=self.pilot,
            mesh=self.elements.mesh,
            mesher=lambda: self._mesher,
            n_values=self.data.n_values,
            nu=self.nu,
            band=lambda: np.array([one.band for one in self._resolutions]),
            coarseness=self._coarseness,
            keeps_field=self.problem.keeps_field,
            dependent=self.problem.description.dependence != "diagonal",
        )

    def _silenced(self, fit: Fit[MaternField]) -> Values:
        return fit.trial.description.silenced()


def _errors(fit: Fit[MaternField]) -> Array:
    """Of leaving out each value, over their standard deviations."""
    field, beta = Field(fit.trial.model, fit.values), fit.maximum.beta
    return np.concatenate([standardised_errors(field, x, beta) for x in fit.trial.replicates])

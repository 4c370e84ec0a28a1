"""The Gaussian fit of a field in time.

A factorisation costs the number of steps times the cube of the mesh's size. So the mesh is small,
and the parts of a long series are chosen on a stretch of it.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import orth

from ..._description.matern import MaternField
from ..._description.parameters import Pilot
from ..._description.parts import LastingField, LongRange, Part, SiteEffects, Smoothness, Time
from ..._mesh import Triangulation
from ..._mesh.knots import nearest_knot
from ..._typing import Values
from ..data import Data
from ..problem import Problem
from .matern import MaternSearch
from .search import Fit, Trial

MAX_SIZE = 200_000_000
"""Steps x weights of a step x (those + the sites' effects), to which memory is proportional."""
_NODES_PER_SITE, _SPARE_NODES = 2, 180
_MOST_WEIGHTS, _CHEAP = 220, 12_000
"""Of one step, unless the series is so short that all steps together have under the second."""
_FEWEST_NODES = 100
_STEPS_AT_ONCE = 5
"""Of sites that change from step to step, the mesh need only resolve those of this many."""
_LEAST_NUGGET = 0.2
"""The start, over the field's. Roughness in time can stand in for a nugget that starts too low."""
_COLLINEAR = 1e-6
_STRETCH = 60
"""Steps on which the parts are chosen, if there are over twice as many."""
_RANGES_IN_A_STRETCH = 4
"""With fewer, the stretch cannot tell what lasts from what moves slowly."""


def search_for(problem: Problem[MaternField]) -> type[MaternSearch]:
    return TimeSearch if problem.description.has(Time) else MaternSearch


def check_size(problem: Problem[MaternField], n_nodes: int | None = None) -> None:
    """Refuse a field in time that would not fit in memory, before there is a mesh or with one."""
    if not problem.description.has(Time):
        return
    data, wish = problem.data, problem.mesh
    n_steps, n_sites = _steps_and_sites(data)
    given = wish.n_nodes if isinstance(wish, Triangulation) else wish
    n_nodes = n_nodes or given or _n_nodes(data)
    effects = n_sites * (data.measured_rows.sum() > n_sites)
    per_step = n_nodes * (n_nodes + effects) * data.n_outputs**2
    if n_steps * per_step > MAX_SIZE:
        raise ValueError(
            f"{n_steps:,} time steps on a mesh of {n_nodes:,} nodes, with {n_sites:,} sites and "
            f"{data.n_outputs} output(s), are beyond the limit, which here is "
            f"{int(MAX_SIZE // per_step):,} steps. Coarsen the times by rounding them, as to "
            "weeks; fit a shorter period; or give a smaller number of nodes as `mesh`."
        )


class TimeSearch(MaternSearch):
    def _first_pilot(self) -> Pilot:
        pilot = super()._first_pilot()
        return replace(pilot, nugget_std=np.maximum(pilot.nugget_std, _LEAST_NUGGET * pilot.sigma))

    def _automatic_mesh(self) -> Triangulation:
        return self._mesher.sized(_n_nodes(self.data))

    def _trial(self, description: MaternField) -> Trial[MaternField]:
        """A shore adds nodes of its own, and so does a second field that moves."""
        others = description.part(Smoothness).mesh, description.part(LongRange).mesh
        check_size(self.problem, sum(x.n_nodes for x in (self.elements.mesh, *others) if x))
        return super()._trial(description)

    def _with_or_without(self, part: Part, fit: Fit[MaternField], warm: Values) -> Fit[MaternField]:
        """Once sites differ for good, estimate how much of that is regional, and do not test it.

        A few dozen sites can rarely prove it, and yet it is what tells of a new site.
        """
        if isinstance(part, LastingField) and fit.trial.description.part(SiteEffects).used:
            part = part.settled(True, "it comes with the site effects")
        return super()._with_or_without(part, fit, warm)

    def _refine(self, fit: Fit[MaternField]) -> bool:
        return False

    def _fit(self, previous: Fit[MaternField] | None) -> Fit[MaternField]:
        whole, stretch = self.data, _fullest_stretch(self.data)
        if stretch is None:
            return self._with_parts(previous)
        self.data = stretch
        draft = self._with_parts(previous)
        self.data = whole
        field, situation = draft.trial.description, self._situation
        duration = np.ptp(np.asarray(field.part(Time).knots))
        for part in (field.part(Time), field.part(SiteEffects)):
            field = field.using(part.added(situation)) if part.used else field
        # What lasts is hard to see in a stretch, and from near zero it could not grow.
        start = {name: x for name, x in draft.values.items() if not name.startswith("lasting")}
        space = self._space(field.parameters(situation), start)
        fit = self._climb(self._trial(field), space, last=True)
        if _RANGES_IN_A_STRETCH * fit.values["time_range"] > duration:
            for lasting in (field.part(SiteEffects), field.part(LastingField)):
                if lasting.wanted is None and not lasting.used and lasting.possible(situation):
                    fit = self._with_or_without(lasting, fit, {})
        return fit

    def _finish(self, fit: Fit[MaternField]) -> Fit[MaternField]:
        """On a long series each step is costly, and the last ones would not move a prediction."""
        return super()._finish(fit) if _fullest_stretch(self.data) is None else fit


def _steps_and_sites(data: Data) -> tuple[int, int]:
    """Each replicate has all the steps."""
    n_sites = len(np.unique(data.sites.points[data.measured_rows], axis=0))
    return len(data.knots()) * data.n_replicates, n_sites


def _n_nodes(data: Data) -> int:
    n_steps, n_sites = _steps_and_sites(data)
    n_sites = min(n_sites, _STEPS_AT_ONCE * int(data.measured_rows.sum()) // n_steps)
    affordable = max(_MOST_WEIGHTS, _CHEAP / n_steps) / data.n_outputs
    return int(max(min(_NODES_PER_SITE * n_sites + _SPARE_NODES, affordable), _FEWEST_NODES))


def _fullest_stretch(data: Data) -> Data | None:
    """The rows of the successive steps that hold the most values; None for a short series."""
    own = data[data.measured_rows]
    assert own.sites.time is not None
    knots = data.knots()
    if len(knots) <= 2 * _STRETCH:
        return None
    step = nearest_knot(knots, own.sites.time)
    first = np.convolve(
        np.bincount(step, own.observed.sum(axis=1)), np.ones(_STRETCH), "valid"
    ).argmax()
    stretch = own[(first <= step) & (step < first + _STRETCH)]
    if not stretch.observed.any(axis=0).all():
        return None
    # A covariate may be constant within it, so the trend keeps only what the stretch can estimate.
    design = stretch.sites.design
    estimable = orth(design[stretch.observed].T, _COLLINEAR) if design.size else np.zeros((0, 0))
    return replace(stretch, sites=replace(stretch.sites, design=design @ estimable))

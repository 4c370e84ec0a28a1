"""The order of the pilot fit: outliers, the warp, the effects, the local scale and the shape.

Every estimate of the covariance comes from winsorised values, and starts from the last one. The
warp sees the values whole, and so does the scale unless heavy tails will take up the outliers. A
wrong shape could pass for either, so both are judged with nu free and any anisotropy that shows.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..._arrays import row_numbers
from ..._description.matern import MaternField
from ..._description.parameters import FEW_VALUES
from ..._description.parts import Anisotropy, Domain, LocalScale, Smoothness
from ..._description.parts.smoothness import SMALLEST_NU
from ..._mesh import Triangulation
from ..._mesh.build import is_global
from ..._model.parameters import Parameter
from ..data import Data
from ..problem import Problem
from .counts import SiteSearch
from .interactions import choose_interactions
from .noise import choose_noise
from .output import Output
from .scale import choose_scale
from .shape import choose_anisotropy, choose_smoothness, first_fits
from .vecchia import Vecchia
from .warp import WarpSearch


def piloted(
    problem: Problem[MaternField],
    outputs: Sequence[Output],
    heavy_tailed: bool,
    is_unresolved: Callable[[Problem[MaternField]], bool],
) -> Problem[MaternField]:
    """The problem with those parts settled. Any `outputs` are left with their warps.

    `is_unresolved` says whether a problem would need more nodes than a mesh may have.
    """
    field = problem.description
    anisotropy, scale = _anisotropy(problem), field.part(LocalScale)
    smoothness = _smoothness(problem)
    counted = problem.data.counts is not None
    search = (
        SiteSearch(problem.data, outputs)
        if counted
        else WarpSearch(problem.data, outputs, heavy_tailed)
    )
    # A smooth field would have to meet a shore at a right angle, which real ones do not.
    largest = (2 if field.has(Domain) else 4) - field.dimension / 2
    nu = Parameter(field.nu, SMALLEST_NU, largest, free=smoothness.estimated)
    first = search.start() if search.is_needed else _changes(search.start())
    held = search.rescaled(problem.fixed)
    plain, stretched = first_fits(first, field.dimension, anisotropy, nu, held)
    at_first, fit = choose_anisotropy(anisotropy, plain, stretched)

    data, fit = search.run(fit)
    data, fit = choose_interactions(outputs, search, data, fit)
    scale, data, fit = choose_noise(scale, outputs, search, data, fit)
    if any(one.noise for one in outputs):  # The precise rows now show what the others had drowned.
        data, fit = choose_interactions(outputs, search, data, fit)
    calm = search.calmed(data, fit)
    peaked = not np.array_equal(calm.y, data.y, equal_nan=True)
    fit = fit.on(_changes(calm))
    scale = choose_scale(
        scale, fit.data if heavy_tailed else _changes(data), fit, problem.spherical
    )
    if scale.used:  # Or else the most variable region would have the whole say in the shape.
        fit = fit.on(fit.data, scale.at(data.sites.points))
    if anisotropy.is_piloted:
        both = (plain, fit) if at_first.used else (fit, stretched)
        anisotropy, fit = choose_anisotropy(anisotropy, *(x.on(fit.data, fit.scale) for x in both))
    field = field.using(anisotropy, scale)

    def unresolved(fit: Vecchia) -> bool:
        shaped = replace(field, nu=fit.values["nu"])
        return is_unresolved(replace(problem, description=shaped, pilot=fit.values))

    smoothness, fit = choose_smoothness(smoothness, fit, peaked, unresolved)
    field = replace(field, nu=smoothness.nu).using(smoothness)
    return replace(problem, description=field, pilot=fit.values)


def _smoothness(problem: Problem[MaternField]) -> Smoothness:
    """The part as the data allow it. A constant would pass for perfectly smooth."""
    part, data = problem.description.part(Smoothness), problem.data
    varies = np.nanmax(data.y, axis=0) - np.nanmin(data.y, axis=0) > 1e-9
    estimated = part.estimated & varies & (data.observed.sum(axis=0) >= FEW_VALUES)
    barred = part.estimated.any() and not estimated.any()
    return replace(part, estimated=estimated, reason="too few values" if barred else part.reason)


def _anisotropy(problem: Problem[MaternField]) -> Anisotropy:
    """The part as the problem's space allows it."""
    field, points = problem.description, problem.data.sites.points[problem.data.measured_rows]
    whole_sphere = problem.spherical and is_global(points)
    if isinstance(problem.mesh, Triangulation):
        whole_sphere = problem.mesh.closed
    return field.part(Anisotropy).where(field.dimension, whole_sphere)


def _changes(data: Data) -> Data:
    """In time, and if most sites are revisited: each value less its site's last one, over sqrt(2).

    What lasts would otherwise count anew at every step, and its accidents would pass for
    anisotropy. The changes have the moving field's shape in space, and are nearly independent.
    """
    sites = data.sites
    if sites.time is None:
        return data
    site, known = row_numbers(np.c_[sites.points, sites.replicate]), data.known.copy()
    order, changes = np.lexsort((sites.time, site)), np.full(data.y.shape, np.nan)
    for k, y in enumerate(data.y.T):
        rows = order[data.observed[order, k]]
        again = site[rows[1:]] == site[rows[:-1]]
        if 2 * again.sum() < len(rows):
            return data
        changes[rows[1:][again], k] = np.diff(y[rows])[again] / np.sqrt(2)
        known[rows[1:], k] = (known[rows[1:], k] + known[rows[:-1], k]) / 2
    return replace(data, y=changes, known=known)

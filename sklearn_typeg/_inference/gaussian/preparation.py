"""What is settled before there is a mesh: the anisotropy, the smoothness and the local scale."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._arrays import row_numbers
from ..._description.matern import MaternField
from ..._description.parameters import Survey
from ..._description.parts import Anisotropy, Domain, LocalScale, Smoothness
from ..._mesh import Triangulation
from ..._mesh.build import is_global
from ..._typing import Array
from ..data import Data
from ..problem import Problem
from .scale import estimate_scale
from .survey import Surveyor


class Preparation(NamedTuple):
    field: MaternField
    """With those parts settled."""
    survey: Survey | None
    """None if they needed none."""


def prepared(problem: Problem[MaternField]) -> Preparation:
    field, data = problem.description.using(anisotropy_of(problem)), _changes(problem.data)
    scale, wish = field.part(LocalScale), to_survey(field.part(Anisotropy))
    needed = field.automatic or field.part(Smoothness).estimated.any() or wish is not False
    if not needed and scale.wanted is False:
        return Preparation(field, None)
    held, surveyor, survey = field.part(Anisotropy).metric, surveyor_of(problem, data), None
    if scale.wanted is not False:
        earlier = problem.earlier and surveyor.again(problem.earlier)
        if earlier is None:
            earlier = survey = surveyor.run(wish, held)
        scale = estimate_scale(scale, data, earlier, problem.spherical)
    if scale.used:  # Or else the most variable region would have the whole say.
        surveyor, survey = surveyor_of(problem, data, scale.at(data.sites.points)), None
    survey = survey or surveyor.run(wish, held)
    return Preparation(field.using(scale).surveyed(survey), survey)


def _changes(data: Data) -> Data:
    """In time, and if most sites are revisited: each value less its site's last one, over sqrt(2).

    What lasts would otherwise count anew at every step, and its accidents would pass for
    anisotropy. The changes have the moving field's shape in space, and are nearly independent.
    """
    sites = data.sites
    if sites.time is None:
        return data
    site = row_numbers(np.c_[sites.points, sites.replicate])
    order, changes = np.lexsort((sites.time, site)), np.full(data.y.shape, np.nan)
    for k, y in enumerate(data.y.T):
        rows = order[data.observed[order, k]]
        again = site[rows[1:]] == site[rows[:-1]]
        if 2 * again.sum() < len(rows):
            return data
        changes[rows[1:][again], k] = np.diff(y[rows])[again] / np.sqrt(2)
    return replace(data, y=changes)


def anisotropy_of(problem: Problem[MaternField]) -> Anisotropy:
    """The part as the problem's space allows it."""
    field, points = problem.description, problem.data.sites.points[problem.data.measured_rows]
    whole_sphere = problem.spherical and is_global(points)
    if isinstance(problem.mesh, Triangulation):
        whole_sphere = problem.mesh.closed
    return field.part(Anisotropy).where(field.dimension, whole_sphere)


def to_survey(anisotropy: Anisotropy) -> bool | None:
    """Whether the survey is to estimate a metric; None leaves it to the data."""
    return anisotropy.wanted if anisotropy.by_metric and not anisotropy.used else False


def surveyor_of(problem: Problem[MaternField], data: Data, scale: Array | None = None) -> Surveyor:
    """A smooth field would have to meet a shore at a right angle, which real ones do not."""
    field = problem.description
    estimated, highest = field.part(Smoothness).estimated, 2 if field.has(Domain) else 4
    largest = highest - field.dimension / 2
    fixed = problem.fixed if field.automatic else None
    return Surveyor(data, field.dimension, field.nu, estimated, largest, scale, fixed)

"""How many points it takes to average a fitted field over a polygon."""

import numpy as np

from .._extras import geo_library
from .._fitted.interface import single_field
from .._fitted.kriging import field_of
from .._mesh.frame import EARTH_RADIUS
from .._typing import Array
from .inputs import Inputs
from .polygons import Quadrature, count_within

_FEWEST, _PER_SITE, _PER_RANGE_SQUARED = 32, 16, 64
"""Errors of prediction are alike only between neighbouring sites, and within a range. Points
farther apart than that would each add an error of their own to the average."""
_PER_CELL = 9
"""Pieces do not line up with a raster's cells. With this many, each cell gets about its share."""
_MOST, _MOST_WITHOUT_MESH = 50_000, 2000
_KM_PER_DEGREE = np.radians(EARTH_RADIUS)


def quadrature_for(inputs: Inputs, shapes: Array, cell_area: float = np.inf) -> Quadrature:
    """`cell_area` is that of any raster of covariates, in the model's x and y."""
    field = field_of(inputs.model.regressor)
    sites = inputs.outward(inputs.fitted.training_sites())
    areas = geo_library("shapely", "block_average").area(shapes)
    most = _MOST if hasattr(field, "solver") else _MOST_WITHOUT_MESH
    counts = np.minimum(_PER_CELL * areas / cell_area, most)
    if sites is None or inputs.affine is None:  # No lengths of the model's are known in x and y.
        return Quadrature.of(shapes, np.maximum(counts, _FEWEST * _PER_SITE), np.ones(2))
    sites = np.unique(sites, axis=0)
    if inputs.spherical:
        sites = np.vstack([sites + np.array([turn, 0]) for turn in (-360, 0, 360)])
    ranges = single_field(field).axis_ranges
    ranges = ranges[:, :2].min(axis=0) / (_KM_PER_DEGREE if inputs.fitted.scope.spherical else 1)
    unit = 1 / np.linalg.norm(inputs.affine[:2] / ranges, axis=1)
    counts = np.maximum(counts, _PER_RANGE_SQUARED * areas / unit.prod())
    counts = np.maximum(counts, _PER_SITE * count_within(shapes, sites))
    return Quadrature.of(shapes, np.clip(counts, _FEWEST, most), unit)

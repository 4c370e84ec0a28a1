"""How many points it takes to average a fitted field over a polygon."""

import numpy as np

from .._data.quadrature import Quadrature
from .._data.shapes import pairs_within
from .._extras import geo_library
from .._fitted.interface import single_field
from .._fitted.kriging import field_of
from .._mesh.frame import EARTH_RADIUS
from .._typing import Array
from .inputs import Inputs

_FEWEST = 32
"""The fewest quadrature points in a polygon."""
_PER_SITE = 16
"""Quadrature points for each training site in a polygon. Prediction errors are alike only between
neighbouring sites, and points farther apart would each add a separate error to the average."""
_PER_RANGE_SQUARED = 64
"""Quadrature points for each squared correlation range of a polygon's area. Prediction errors are
alike only within a range."""
_PER_CELL = 9
"""Quadrature points for each cell of a covariate raster. The pieces do not line up with the cells,
but with this many, each cell gets about its share of the weight."""
_MOST = 50_000
"""The most quadrature points that a polygon is asked to have, for a model with a mesh."""
_MOST_WITHOUT_MESH = 2000
"""The most quadrature points that a polygon is asked to have, for a model without a mesh."""
_KM_PER_DEGREE = np.radians(EARTH_RADIUS)


def quadrature_for(inputs: Inputs, shapes: Array, cell_area: float = np.inf) -> Quadrature:
    """A quadrature rule over the polygons, fine enough for the field's range, sites and rasters.

    `cell_area` is the area of a cell of any covariate raster, in the model's x and y.
    """
    field = field_of(inputs.model.regressor)
    sites = inputs.outward(inputs.fitted.training_sites())
    areas = geo_library("shapely", "block_average").area(shapes)
    most = _MOST if hasattr(field, "solver") else _MOST_WITHOUT_MESH
    counts = np.minimum(_PER_CELL * areas / cell_area, most)
    if sites is None or inputs.affine is None:  # The model's ranges are unknown in x and y.
        return Quadrature.of(shapes, np.maximum(counts, _FEWEST * _PER_SITE), np.ones(2))
    ranges = single_field(field).axis_ranges
    ranges = ranges[:, :2].min(axis=0) / (_KM_PER_DEGREE if inputs.fitted.scope.spherical else 1)
    unit = 1 / np.linalg.norm(inputs.affine[:2] / ranges, axis=1)
    counts = np.maximum(counts, _PER_RANGE_SQUARED * areas / unit.prod())
    holders, _ = pairs_within(shapes, np.unique(sites, axis=0), inputs.spherical)
    counts = np.maximum(counts, _PER_SITE * np.bincount(holders, minlength=len(shapes)))
    return Quadrature.of(shapes, np.clip(counts, _FEWEST, most), unit)

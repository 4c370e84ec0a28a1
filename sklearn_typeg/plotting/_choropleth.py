"""Maps of the predictions for polygons."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PatchCollection
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from .._data.table import Table
from .._mesh.frame import unwrapped
from .._mesh.shore import import_shapely, polygons_of
from .._typing import Array

_MOST_OUTLINED = 1000
"""The most polygons that get outlines. With more, the outlines would hide the colours."""


def shapes_of(table: Table) -> Array:
    """Each row's shapely polygon or point, in a table that has polygons."""
    assert table.polygons is not None and table.points is not None
    return table.polygons.shapes(import_shapely().points(table.numbers(table.points.columns[:2])))


def one_row_each(shapes: Array, preferred: Array) -> Array:
    """The first row of each distinct shape, or its first in the mask `preferred`; in X's order."""
    order = np.argsort(~preferred, kind="stable")
    return np.sort(order[np.unique(import_shapely().to_wkb(shapes[order]), return_index=True)[1]])


def patches_of(shapes: Array, spherical: bool) -> tuple[list[PathPatch], Array]:
    """A patch for each polygon, with its parts and holes, and the corners of them all.

    On the sphere, each part is renumbered so that the map does not break at the date line.
    """
    shapely, patches = import_shapely(), []
    middles = shapely.get_coordinates(shapely.point_on_surface(shapely.get_parts(shapes)))
    turns = iter(unwrapped(middles, middles) - middles if spherical else 0 * middles)
    for shape in shapely.normalize(shapes):  # Holes then run the other way round.
        rings = [ring + turn for part, turn in zip(polygons_of(shape), turns) for ring in part]
        patches.append(PathPatch(Path.make_compound_path(*(Path(x, closed=True) for x in rings))))
    return patches, np.vstack([patch.get_path().vertices for patch in patches])


def draw_choropleth(
    ax: Axes, shapes: Array, values: Array, spherical: bool, style: dict[str, Any]
) -> tuple[PatchCollection, Array]:
    """Fill the polygons with their values' colours, and mark any points in theirs.

    Returns the polygons' collection, and the corners and points that were drawn. A polygon that
    covers others is drawn before them.
    """
    shapely, style = import_shapely(), dict(style)
    areas = shapely.area(shapes)
    covers = np.bincount(
        shapely.STRtree(shapes[areas > 0]).query(shapes, "covers")[0], None, len(shapes)
    )
    order = np.argsort(-covers, kind="stable")
    order = order[areas[order] > 0]
    patches, corners = patches_of(shapes[order], spherical)
    limits = style.pop("vmin", None), style.pop("vmax", None)
    filled = PatchCollection(patches, array=values[order], edgecolor="white")
    filled.set_linewidth(0.3 * (len(order) <= _MOST_OUTLINED))
    filled.set(**style)
    filled.set_clim(*limits)
    filled.norm.autoscale_None(values)
    ax.add_collection(filled)
    points = shapely.get_coordinates(shapes[areas == 0])
    if len(points):
        x, y = (unwrapped(points, corners) if spherical else points).T
        colours = filled.to_rgba(values[areas == 0])
        ax.scatter(x, y, 16, colours, edgecolors="black", linewidths=0.4)
    return filled, np.vstack([corners, points])

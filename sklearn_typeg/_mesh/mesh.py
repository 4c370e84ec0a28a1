"""The public mesh, in the user's coordinates."""

from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import floats
from .._public import reduce_publicly
from .._typing import Array
from .build import MAX_NODES, Mesher
from .frame import GEOMETRIES, Frame, to_vectors
from .triangulation import Triangulation


class Mesh:
    """Intervals, triangles or tetrahedra on which a field is piecewise linear.

    Estimators build their own; pass one as ``mesh=`` only to control it. It should extend about
    one correlation range beyond the data, because the variance is inflated near its boundary.

    Parameters
    ----------
    nodes : array-like of shape (n_nodes, d)
        Coordinates, with d from 1 to 3. Triangles may have a constant third column.
    cells : array-like of shape (n_cells, d + 1)
        The nodes of each cell, counted from 0, or from 1 if the largest is ``n_nodes``. Flat or
        repeated cells and unused nodes are dropped.
    geometry : {"euclidean", "lonlat"}, default="euclidean"
        With "lonlat", nodes are degrees of longitude and latitude on the sphere.

    Attributes
    ----------
    nodes : ndarray of shape (n_nodes, d)
    cells : ndarray of shape (n_cells, d + 1)
        Counted from 0.
    """

    def __init__(self, nodes: ArrayLike, cells: ArrayLike, *, geometry: str = "euclidean") -> None:
        _check_geometry(geometry)
        nodes = _coordinates(nodes, "nodes")
        cells = _cells(cells, len(nodes))
        if nodes.shape[1] == cells.shape[1] == 3 and np.ptp(nodes[:, 2]) == 0:
            nodes = nodes[:, :2]
        if cells.shape[1] != nodes.shape[1] + 1:
            raise ValueError(
                f"Nodes with {nodes.shape[1]} coordinates need cells of {nodes.shape[1] + 1} "
                f"nodes, not {cells.shape[1]}. For the sphere, give longitudes and latitudes."
            )
        points = to_vectors(nodes) if geometry == "lonlat" else nodes
        cells = cells[Triangulation(points, cells).solid()]
        if len(cells) == 0:
            raise ValueError("Every cell of the mesh is flat. Check the nodes and their order.")
        used, renumbered = np.unique(cells, return_inverse=True)
        self.nodes: Array = nodes[used]
        self.cells: Array = renumbered.reshape(cells.shape)
        self.geometry = geometry

    @classmethod
    def from_points(
        cls, points: ArrayLike, *, n_nodes: int | None = None, geometry: str = "euclidean"
    ) -> "Mesh":
        """Build a mesh with the points as nodes, and a graded extension around them.

        Parameters
        ----------
        points : array-like of shape (n_points, d)
            Points much closer together than their neighbours share a node.
        n_nodes : int, optional
            The approximate size. By default it follows the number of points.
        geometry : {"euclidean", "lonlat"}, default="euclidean"

        Returns
        -------
        Mesh
        """
        _check_geometry(geometry)
        coordinates = _coordinates(points, "points")
        frame = Frame.around(coordinates, geometry)
        if n_nodes is not None:
            check_node_count(n_nodes, frame.dimension, 1)
        mesher = Mesher(frame.inward(coordinates), frame.spherical)
        if n_nodes is None:
            return to_user(mesher.resolving(mesher.extent / 4, 1.0, mesher.n_sites), frame)
        return to_user(mesher.sized(n_nodes), frame)

    @property
    def n_nodes(self) -> int:
        """The number of nodes."""
        return len(self.nodes)

    __reduce_ex__ = reduce_publicly

    def __repr__(self) -> str:
        return f"Mesh({self.n_nodes} nodes, {len(self.cells)} cells)"


def to_user(mesh: Triangulation, frame: Frame) -> Mesh:
    """The public `Mesh` of a triangulation built here, in the user's coordinates and unchecked."""
    public = object.__new__(Mesh)
    public.nodes, public.cells = frame.outward(mesh.points), mesh.cells
    public.geometry = "lonlat" if frame.spherical else "euclidean"
    return public


def check_node_count(n_nodes: object, dimension: int, n_outputs: int) -> None:
    """Refuse an invalid or excessive number of nodes, before anything is allocated for the mesh."""
    if not isinstance(n_nodes, Integral) or isinstance(n_nodes, bool) or int(n_nodes) < 2:
        raise ValueError(
            f"mesh must be 'auto', a Mesh, or a whole number of nodes above 1; got {n_nodes!r}."
        )
    limit = MAX_NODES[dimension] // n_outputs
    if int(n_nodes) > limit:
        raise ValueError(
            f"A mesh of {n_nodes:,} nodes is beyond the limit of {limit:,} for {n_outputs} "
            f"output(s) in {dimension} dimension(s). Use fewer nodes, mesh='auto', or "
            "MovingWindowRegressor."
        )


def _check_geometry(geometry: str) -> None:
    if geometry not in GEOMETRIES:
        raise ValueError(f"geometry must be one of {GEOMETRIES}; got {geometry!r}.")


def _coordinates(given: ArrayLike, name: str) -> Array:
    array = floats(given, name, "Give numbers.")
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or not 1 <= array.shape[1] <= 3 or len(array) == 0:
        raise ValueError(f"{name} must have one to three columns; got shape {array.shape}.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} contain NaN or inf. Remove those rows.")
    return array


def _cells(given: ArrayLike, n_nodes: int) -> Array:
    """Check the user's cells, number their nodes from 0, and drop repeated cells."""
    array = np.asarray(given, dtype=float)
    if array.ndim != 2 or array.size == 0 or not (array == np.round(array)).all():
        raise ValueError("cells must be a 2-D array of whole node numbers, one row per cell.")
    if array.min() >= 1 and array.max() == n_nodes:
        array = array - 1
    if array.min() < 0 or array.max() >= n_nodes:
        raise ValueError(
            f"cells refer to nodes {array.min():g} to {array.max():g}, but there are {n_nodes} "
            "nodes. Count them from 0."
        )
    _, first = np.unique(np.sort(array, axis=1), axis=0, return_index=True)
    return array[np.sort(first)].astype(np.int64)

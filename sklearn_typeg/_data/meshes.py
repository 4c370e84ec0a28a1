"""The user's mesh, in internal coordinates."""

from typing import Any

from .._inference.data import Data
from .._mesh import Frame, Mesh, Triangulation, check_node_count


def internal_mesh(mesh: Any, frame: Frame, data: Data) -> Triangulation | int | None:
    """The `mesh` argument as a mesh in internal coordinates, a node count, or None for "auto"."""
    if isinstance(mesh, str) and mesh == "auto":
        return None
    if not isinstance(mesh, Mesh):
        check_node_count(mesh, frame.dimension, data.n_outputs)
        return int(mesh)
    check_node_count(mesh.n_nodes, frame.dimension, data.n_outputs)
    if mesh.nodes.shape[1] != frame.dimension:
        raise ValueError(
            f"The mesh has {mesh.nodes.shape[1]} coordinate(s) but the data have "
            f"{frame.dimension}. Name the coordinate columns with `coords`."
        )
    if mesh.geometry == "lonlat" and not frame.spherical:
        raise ValueError("The mesh lies on the sphere. Give the estimator geometry='lonlat' too.")
    internal = Triangulation(frame.inward(mesh.nodes), mesh.cells)
    inside = internal.locate(data.sites.points[data.measured_rows]).inside
    if not inside.all():
        raise ValueError(
            f"{(~inside).sum()} of the {len(inside)} sites lie outside the mesh. Extend the mesh, "
            "check its units, or use mesh='auto'."
        )
    return internal

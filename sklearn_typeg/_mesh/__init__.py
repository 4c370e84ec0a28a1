"""Meshes: building them, their finite-element matrices, and finding points in them."""

from .build import Mesher
from .elements import Elements
from .frame import EARTH_RADIUS, GEOMETRIES, Frame
from .mesh import Mesh, check_node_count, to_user
from .triangulation import Location, Triangulation, rows_of

__all__ = [
    "EARTH_RADIUS",
    "GEOMETRIES",
    "Elements",
    "Frame",
    "Location",
    "Mesh",
    "Mesher",
    "Triangulation",
    "check_node_count",
    "rows_of",
    "to_user",
]

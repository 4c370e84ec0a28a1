"""Meshes: building them, their finite-element matrices, and finding points in them."""

from .build import Mesher, Need
from .elements import Elements
from .frame import EARTH_RADIUS, GEOMETRIES, Frame
from .geometry import Discretisation, Geometry, stretched
from .mesh import Mesh, check_node_count, to_user
from .nodes import nearest
from .triangulation import Location, Triangulation, rows_of

__all__ = [
    "EARTH_RADIUS",
    "GEOMETRIES",
    "Discretisation",
    "Elements",
    "Frame",
    "Geometry",
    "Location",
    "Mesh",
    "Mesher",
    "Need",
    "Triangulation",
    "check_node_count",
    "nearest",
    "rows_of",
    "stretched",
    "to_user",
]

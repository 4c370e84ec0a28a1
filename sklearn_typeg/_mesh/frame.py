"""Converting the user's coordinates to centred, scaled Cartesian ones, and back.

Helpers for longitudes and for the sphere's stereographic chart are here too.
"""

from dataclasses import dataclass

import numpy as np

from .._typing import Array

GEOMETRIES = ("euclidean", "lonlat")
EARTH_RADIUS = 6371.0
"""The Earth's mean radius, in kilometres."""
_WIDE_GAP = 30
"""The degrees of longitude without data beyond which a map is no longer of the whole globe."""


@dataclass(frozen=True)
class Frame:
    """Internal coordinates, in which one unit is `length` of the user's.

    Euclidean sites fill a ball of diameter one about the origin. Longitudes and latitudes become
    unit vectors, turned so that `centre` is (0, 0, 1) with east along x and north along y.
    """

    centre: Array
    length: float
    spherical: bool

    @classmethod
    def around(cls, coordinates: Array, geometry: str) -> "Frame":
        """The frame centred on these sites, given in the user's coordinates."""
        if geometry == "lonlat":
            return cls(to_lonlat(to_vectors(coordinates).mean(axis=0)), EARTH_RADIUS, True)
        centre = coordinates.mean(axis=0)
        offsets = coordinates - centre
        largest = np.abs(offsets).max()  # Dividing first keeps the squares from overflowing.
        radius = largest * np.linalg.norm(offsets / largest, axis=1).max() if largest else 0.5
        return cls(centre, float(2 * radius), False)

    @property
    def dimension(self) -> int:
        return len(self.centre)

    def inward(self, coordinates: Array) -> Array:
        """Convert the user's coordinates to internal ones."""
        if self.spherical:
            return to_vectors(coordinates) @ self._axes().T
        return (coordinates - self.centre) / self.length

    def outward(self, points: Array) -> Array:
        """Convert internal coordinates to the user's."""
        if self.spherical:
            return to_lonlat(points @ self._axes())
        return points * self.length + self.centre

    def _axes(self) -> Array:
        """The unit vectors east, north and up at the centre, as rows."""
        up, east = to_vectors(np.array([self.centre, [self.centre[0] + 90, 0]]))
        return np.array([east, np.cross(up, east), up])


def to_vectors(lonlat: Array) -> Array:
    """Unit vectors from degrees of longitude and latitude."""
    if lonlat.shape[-1] != 2:
        raise ValueError(
            f"geometry='lonlat' needs two coordinates, longitude and latitude; got "
            f"{lonlat.shape[-1]}. Name the two columns with `coords`."
        )
    if (np.abs(lonlat[..., 1]) > 90 + 1e-9).any():
        raise ValueError(
            f"Latitudes must lie between -90 and 90 degrees, but one is "
            f"{np.abs(lonlat[..., 1]).max():g} in size. Are the columns swapped? "
            "Longitude comes first."
        )
    lon, lat = np.radians(lonlat[..., 0] % 360), np.radians(lonlat[..., 1])
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def to_lonlat(vectors: Array) -> Array:
    """Convert vectors to degrees of longitude, from -180 to 180, and of latitude."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))], axis=-1))


def unwrapped(lonlat: Array, reference: Array) -> Array:
    """Renumber longitudes so that they wrap in the widest gap between those of `reference`.

    If no gap exceeds `_WIDE_GAP`, they run from -180 to 180.
    """
    ordered = np.sort((reference[:, 0] + 180) % 360 - 180)
    gaps = np.diff(ordered, prepend=ordered[-1] - 360)
    west = ordered[gaps.argmax()] - gaps.max() / 2 if gaps.max() > _WIDE_GAP else -180.0
    return np.column_stack([(lonlat[:, 0] - west) % 360 + west, lonlat[:, 1]])


def chord(kilometres: float) -> float:
    """The straight distance between two unit vectors that are `kilometres` apart on the globe."""
    return float(2 * np.sin(min(kilometres / EARTH_RADIUS, np.pi) / 2))


def middle_meridian(lonlat: Array) -> float:
    return float(lonlat[:, 0].min() + lonlat[:, 0].max()) / 2


def renumbered(longitudes: Array, meridian: float) -> Array:
    """Shift longitudes by whole turns to within 180 degrees of `meridian`.

    Longitudes that are already within it stay exactly as they are.
    """
    return longitudes - 360 * np.round((longitudes - meridian) / 360)


def to_chart(vectors: Array) -> Array:
    """Project unit vectors stereographically onto a plane, true to scale at (0, 0, 1)."""
    return 2 * vectors[:, :2] / (1 + vectors[:, 2:])


def from_chart(plane: Array) -> Array:
    """The unit vectors of points in the stereographic plane: the inverse of `to_chart`."""
    squared = (plane**2).sum(axis=1, keepdims=True) / 4
    return np.hstack([plane, 1 - squared]) / (1 + squared)

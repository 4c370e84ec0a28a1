"""Finding clusters of sites ("plots"), so that cross-validation can keep each in one fold."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from .._mesh.frame import to_vectors
from .._mesh.nodes import thin
from .._typing import Array

_PLACES = 2000
"""How many random places are drawn to estimate the typical distance to the nearest site."""
_CLUSTERED = 0.5
"""Sites are clustered if the median distance between neighbouring sites, divided by the median
distance from a random place to a site, is below this. The ratio is one for sites scattered at
random."""


@dataclass(frozen=True)
class SiteClusters:
    """Clusters of sites that lie far nearer to each other than to a typical place on the map."""

    sites: Array
    """The distinct sites as Cartesian points, which on the sphere are unit vectors."""
    plot: Array
    """The index of each site's cluster."""
    radius: float
    """The least distance between the clusters' centres, in the units of `sites`."""
    spherical: bool

    @classmethod
    def of(cls, coordinates: Array, spherical: bool, fewest: int) -> "SiteClusters | None":
        """Find the clusters of the sites, or return None unless there are at least `fewest`.

        The typical places on the map are drawn on lines between random pairs of sites.
        """
        sites = np.unique(to_vectors(coordinates) if spherical else coordinates, axis=0)
        rng, tree = np.random.default_rng(0), KDTree(sites)
        start, end = sites[rng.integers(len(sites), size=(2, _PLACES))]
        places = start + rng.random((_PLACES, 1)) * (end - start)
        if spherical:
            places /= np.maximum(np.linalg.norm(places, axis=1, keepdims=True), 1e-300)
        radius = float(np.median(tree.query(places)[0]))
        between_neighbours = np.median(tree.query(sites, [2])[0])
        while between_neighbours < _CLUSTERED * radius:
            if len(centres := thin(sites, radius)) >= fewest:
                return cls(sites, KDTree(sites[centres]).query(sites)[1], radius, spherical)
            radius /= 2
        return None

    def nearest(self, coordinates: Array) -> tuple[Array, Array]:
        """The index of each point's nearest cluster, and the point's closeness to that cluster.

        The closeness falls linearly from one at a site to zero at `radius` from the nearest site.
        """
        points = to_vectors(coordinates) if self.spherical else coordinates
        distance, site = KDTree(self.sites).query(points)
        return self.plot[site], np.maximum(1 - distance / self.radius, 0)

"""Clustered sites, and folds that keep each cluster together."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from .._mesh.frame import to_vectors
from .._mesh.nodes import thin
from .._typing import Array

_PLACES = 2000
_CLUSTERED = 0.5
"""The distance between neighbouring sites over that from a typical place to a site, below which
the sites are clustered. It is one for sites that are scattered at random."""


@dataclass(frozen=True)
class Plots:
    """Groups of sites that lie far nearer to each other than a typical place on the map does."""

    sites: Array
    """As Cartesian points."""
    plot: Array
    """The number of each site's plot."""
    radius: float
    spherical: bool

    @classmethod
    def of(cls, coordinates: Array, spherical: bool, fewest: int) -> "Plots | None":
        """None unless the sites make so many clusters. Typical places lie between two sites."""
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
        """Each point's nearest plot, and a closeness to it from one at a site to zero."""
        points = to_vectors(coordinates) if self.spherical else coordinates
        distance, site = KDTree(self.sites).query(points)
        return self.plot[site], np.maximum(1 - distance / self.radius, 0)

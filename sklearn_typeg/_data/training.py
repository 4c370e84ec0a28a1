"""The data of one fit, and setting up a model's problem on them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from .._description.base import Description
from .._description.units import Units
from .._inference.data import Data
from .._inference.problem import Problem, Settings
from .._mesh import Frame, Mesh
from .._mesh.shore import Shore
from .._model.dense import shifting_latitude
from .._model.nugget import Nugget
from .._typing import Array, Values
from .encoding import Encoding
from .meshes import internal_mesh
from .patches import with_patches
from .region import Region
from .table import Roles, Table
from .targets import Targets

_Described = TypeVar("_Described", bound=Description)


@dataclass(frozen=True)
class Source:
    """X and y as they were read, and what else `Encoding.learn` needs."""

    table: Table
    roles: Roles
    geometry: str
    targets: Targets
    held: Array
    robust: bool
    last: tuple[Encoding, Values] | None
    """The encoding and the estimates of the fit to start from, if any."""
    region: Region | None = None

    @cached_property
    def shore(self) -> Shore | None:
        """The region's, in the internal coordinates of the fit."""
        if self.region is None:
            return None
        used = np.flatnonzero(~np.isnan(self.targets.by_output).all(axis=1))
        sites = self.table.numbers(self.roles.coords)[used]
        frame = Frame.around(sites, self.geometry)
        shore = self.region.around(frame.inward(sites), frame)
        self.region.check_sites(shore, frame, sites, used)
        return shore

    def training(self, targets: Targets | None = None) -> "Training":
        """With y itself, or with other `targets` at the same rows."""
        encoding, data = Encoding.learn(
            self.table, self.roles, self.geometry, targets or self.targets, self.held, self.robust
        )
        encoding, data = replace(encoding, region=self.region), with_patches(data, self.shore)
        warm = self.last[1] if self.last and encoding.resembles(self.last[0]) else {}
        return Training(encoding=encoding, data=data, shore=self.shore, warm=warm, source=self)


@dataclass(frozen=True, kw_only=True)
class Encoded:
    """The data in internal units, on which problems are set up."""

    encoding: Encoding
    data: Data
    shore: Shore | None
    warm: Values
    """The last fit's estimates in the user's units, if they are to be the start."""

    @property
    def units(self) -> Units:
        return self.encoding.units

    @property
    def latitude(self) -> float | None:
        """See `_model.dense.displaced`."""
        return shifting_latitude(
            self.encoding.frame, self.data.sites.points[self.data.measured_rows]
        )

    def nugget(self, kind: str, noise: str = "normal") -> Nugget:
        """From the arguments `nugget` and `nugget_noise`."""
        return Nugget(self.data.n_outputs, kind == "correlated", heavy_tailed=noise == "nig")

    def problem(
        self,
        description: _Described,
        fixed: Mapping[str, Any] | None,
        settings: Settings,
        mesh: Any = "auto",
    ) -> Problem[_Described]:
        """The arguments `fixed` and `mesh` are the user's, and in the user's units."""
        held, frame = description.inward(fixed or {}, self.units), self.encoding.frame
        if self.shore is not None and isinstance(mesh, Mesh):
            raise ValueError("A domain needs a mesh that follows it. Give mesh='auto' or a number.")
        return Problem(
            description=description.holding(held),
            data=self.data,
            spherical=frame.spherical,
            restricted=self.encoding.has_slopes,
            fixed=held,
            warm=description.warm_start(self.warm, self.units),
            mesh=internal_mesh(mesh, frame, self.data),
            settings=settings,
            shore=self.shore,
        )


@dataclass(frozen=True, kw_only=True)
class Training(Encoded):
    """The same, with the X and y that they came from."""

    source: Source

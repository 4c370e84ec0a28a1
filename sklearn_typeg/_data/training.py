"""The data of one fit, and setting up a model's problem on them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np

from .._description.base import Description
from .._description.cycles import Cycles
from .._description.terms import Basis, Interaction
from .._description.units import Units
from .._inference.data import Counts, Data
from .._inference.outliers import without_wild
from .._inference.problem import Problem, Settings
from .._mesh import Frame, Mesh
from .._mesh.shore import Shore
from .._model.dense import shifting_latitude
from .._model.nugget import Nugget
from .._typing import Array, Values
from .counts import with_link
from .covariates import Covariate
from .effects import Coefficients
from .encoding import Encoding
from .meshes import internal_mesh
from .patches import with_patches
from .region import Region
from .samples import Stacking
from .table import Roles, Table
from .targets import Targets
from .terms import terms_of
from .transform import Transform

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
    kinds: list[str] | None = None
    """Of the covariates' effects, if the estimator has more than plain slopes."""
    meshless: bool = False
    """Whether the field is in time, and goes without a mesh."""
    counts: Counts | None = None
    """What the targets stand for, if they are working values."""
    stacking: Stacking | None = None
    """How the targets were moved, if some outputs came as separate rows of one sample."""

    @cached_property
    def shore(self) -> Shore | None:
        """The region's, in the internal coordinates of the fit."""
        if self.region is None:
            return None
        used = np.flatnonzero(~np.isnan(self.targets.by_output).all(axis=1))
        sites = self.table.coordinates(self.roles.coords)[used]
        frame = Frame.around(sites, self.geometry)
        shore = self.region.around(frame.inward(sites), frame)
        self.region.check_sites(shore, frame, sites, used)
        return shore

    @property
    def given_targets(self) -> Targets:
        """The targets with their values in the rows in which they were given."""
        if self.stacking is None:
            return self.targets
        return replace(self.targets, values=self.stacking.as_given(self.targets.values))

    def training(self, targets: Targets | None = None) -> "Training":
        """With y itself, or with other `targets` at the same rows."""
        encoding, data = Encoding.learn(
            self.table,
            self.roles,
            self.geometry,
            targets or self.targets,
            self.held,
            self.robust,
            self.kinds,
        )
        encoding = replace(encoding, region=self.region, stacking=self.stacking)
        data = with_patches(data, self.shore, merging=self.meshless)
        data = replace(data, counts=self.counts and self.counts[encoding.order])
        values = encoding.read(self.table)[encoding.order]
        return Training(
            encoding=encoding,
            data=data,
            values=values,
            shore=self.shore,
            last=self.last,
            source=self,
        )


@dataclass(frozen=True, kw_only=True)
class Encoded:
    """The data in internal units, on which problems are set up."""

    encoding: Encoding
    data: Data
    shore: Shore | None
    values: Array
    """The covariates in the rows of `data`."""
    last: tuple[Encoding, Values] | None = None
    warp_gains: Array | float = 0.0
    """What the pilot found each output's warp to be worth, if it chose one."""

    @property
    def warm(self) -> Values:
        """The last fit's estimates in the user's units, if they are to be the start."""
        return self.last[1] if self.last and self.encoding.resembles(self.last[0]) else {}

    @property
    def targets(self) -> Targets:
        """y, as far as the data tell."""
        encoding, data = self.encoding, self.data[np.argsort(self.encoding.order)]
        y, errors = encoding.offset + encoding.scale * data.y, encoding.scale * np.sqrt(data.known)
        return Targets(y, errors, encoding.outputs)

    def with_targets(self, targets: Targets) -> Self:
        """The same rows with other values, which only a `Training` can encode."""
        raise NotImplementedError

    @property
    def basis(self) -> Basis:
        covariates, points = self.encoding.covariates or [], self.data.sites.points
        terms = [terms_of(covariate, x, points) for covariate, x in zip(covariates, self.values.T)]
        kinds = ["parent" if one.is_parent else one.kind for one in covariates]
        return Basis(self.values, kinds, terms, self.doubt)

    @property
    def doubt(self) -> Array:
        """See `Basis`."""
        return np.zeros(self.values.shape)

    def with_interactions(self, interactions: Sequence[Interaction]) -> Self:
        """The same, with each interaction as one more covariate."""
        old, more = self.encoding, (0, len(interactions))
        own = old.covariates or []
        encoding = replace(
            old,
            covariates=[
                *own,
                *(
                    Covariate.of_interaction(interaction, own, self.values)
                    for interaction in interactions
                ),
            ],
            base=np.pad(old.base, ((0, 0), more)),
            basis=np.pad(old.basis, ((0, 0), more, (0, 0))),
        )
        values = np.column_stack(
            [self.values, *(interaction(self.values) for interaction in interactions)]
        )
        return replace(self, encoding=encoding, values=values)

    def with_effects(
        self, effects: list[list[Coefficients]], fitted: Array, variance: Array
    ) -> Self:
        """The same, about the pilot's `fitted` effects, whose errors have this `variance`."""
        old, data, observed = self.encoding, self.data, self.data.observed
        bulk = np.transpose([without_wild(y) for y in (data.y - fitted / old.scale).T])
        beta = np.linalg.lstsq(data.sites.design[observed], bulk[observed], rcond=None)[0]
        shift = fitted + old.scale * (data.sites.design @ beta)
        share = np.sqrt(np.nanmean((bulk - data.sites.design @ beta) ** 2, axis=0))
        share = np.where(share > 1e-12, share, 1.0)
        count = sum(own.n_refitted for each in effects for own in each)
        encoding = replace(
            old,
            base=old.base + old.scale[:, None] * (old.basis @ beta),
            basis=np.pad(old.basis, ((0, 0), (0, 0), (0, count))),
            scale=share * old.scale,
            offset=old.offset + shift[np.argsort(old.order)],
            effects=effects,
        )
        design, shift = np.pad(data.sites.design, ((0, 0), (0, 0), (0, count))), shift / old.scale
        for j, x in enumerate(self.values.T):
            encoding.shrunken(j, x, data.sites.points, design)
        data = Data(
            sites=replace(data.sites, design=design),
            y=(data.y - shift) / share,
            known=data.known / share**2 + variance / encoding.scale**2,
            bounds=None
            if data.bounds is None
            else (data.bounds - shift[..., None]) / share[:, None],
            prior=encoding.prior,
            counts=data.counts and replace(data.counts, doubt=variance),
        )
        return replace(self, encoding=encoding, data=data)

    def with_cycles(self, cycles: Cycles) -> Self:
        """The same about these, whose refitted amplitudes come first in beta."""
        old, data = self.encoding, self.data
        assert data.sites.time is not None
        mean, design = cycles.at(data.sites.points, data.sites.time)
        encoding = replace(
            old,
            basis=np.pad(old.basis, ((0, 0), (0, 0), (design.shape[-1], 0))),
            offset=old.offset + (old.scale * mean)[np.argsort(old.order)],
            cycles=cycles,
        )
        data = replace(
            data,
            sites=replace(data.sites, design=np.concatenate([design, data.sites.design], axis=-1)),
            y=data.y - mean,
            bounds=None if data.bounds is None else data.bounds - mean[..., None],
            prior=encoding.prior,
        )
        return replace(self, encoding=encoding, data=data)

    def noting(self, *notes: str) -> Self:
        """The same with more lines for the summary."""
        old = self.encoding.transform or Transform.plain(self.encoding.n_outputs)
        transform = replace(old, notes=[*old.notes, *notes])
        return replace(self, encoding=replace(self.encoding, transform=transform))

    def with_noise(self, levels: Array, factors: Array) -> Self:
        """The same, with these `factors` on the nugget; see `Encoding.noise`."""
        noise = np.array([levels, np.log(factors.min(axis=0)), np.log(factors.max(axis=0))])
        data = replace(self.data, sites=replace(self.data.sites, noise=factors))
        return replace(self, encoding=replace(self.encoding, noise=noise), data=data)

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
            data=with_link(self.data, self.encoding) if self.data.counts else self.data,
            spherical=frame.spherical,
            restricted=self.encoding.has_slopes or self.data.counts is not None,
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

    @property
    def targets(self) -> Targets:
        return self.source.targets

    @property
    def doubt(self) -> Array:
        doubt, own = np.zeros(self.values.shape), len(self.source.roles.covariates)
        for j, one in enumerate(self.source.table.further, own):
            doubt[:, j] = np.broadcast_to(one.doubt, len(doubt))[self.encoding.order]
        return doubt

    def with_targets(self, targets: Targets) -> "Training":
        return self.source.training(targets)


AnyEncoded = TypeVar("AnyEncoded", bound=Encoded)

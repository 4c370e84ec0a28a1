"""The data of one joint fit in internal units, and setting up a `Problem` on those data."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._data.districts import TWO_COORDINATES, Districts, frame_around
from .._data.region import Region
from .._data.roles import Rows
from .._data.targets import Targets
from .._data.trend import held_trend
from .._families.family import Settled
from .._fitted.effects import Coefficients
from .._fitted.encoding import Encoding
from .._inference.data import Data, Responses
from .._inference.outliers import without_wild
from .._inference.pilot.output import Measurements
from .._inference.pilot.regression import Basis
from .._inference.shrinkage import Shrinkage
from .._mesh import Frame, Mesh, Triangulation, check_node_count
from .._mesh.shore import Shore
from .._model.units import Units
from .._specification import AnyField, Specification
from .._terms.covariates import Covariate, CovariateValues, covariate_effects, with_products
from .._terms.cycles import Cycles
from .._terms.effects import Effect, with_cosines_shared
from .._terms.matern import Matern
from .._typing import Array, Values
from .patches import with_patches
from .problem import Problem, Settings

MOST_DEPENDENT = 12
"""The most outputs in one joint fit. So many already take minutes on a hundred rows."""
_MOST_REFITTED = 400
"""The most shrunken coefficients in beta. Their cost in each step of a fit is the cube of that."""
_MOST_NUMBERS = 3_000_000
"""The most values times shrunken coefficients in beta. Each costs a solve in each step of a fit."""


@dataclass(frozen=True, kw_only=True)
class Training:
    """X and y, with their encoding as the pilot has refined it so far."""

    rows: Rows
    targets: Targets
    """The family's first working values, which for the normal family are y."""
    responses: Responses | None
    """The measured y and its exposure, if `targets` holds only working values for them."""
    shore: Shore | None
    encoding: Encoding
    data: Data
    values: Array
    """The covariates' values, shape (n, covariates), in the row order of `data`."""

    @classmethod
    def of(cls, specification: Specification[Any], rows: Rows, y: Targets) -> "Training":
        """Turn y into the family's first working values, and centre and scale the data."""
        if y.n_outputs > MOST_DEPENDENT:
            raise ValueError(
                f"{y.n_outputs} outputs that depend on one another are beyond the limit of "
                f"{MOST_DEPENDENT} for one joint fit. MaternSPDERegressor and TypeGFieldRegressor "
                "fit many more with dependence='conditional', and any number with "
                "dependence='diagonal'."
            )
        family = specification.family
        targets, responses = family.working(y, family.exposure_in(rows.table, rows.roles.exposure))
        districts = _districts(specification, rows)
        shore = _shore(_region(specification), rows, y, districts)
        return cls._encoded(specification, rows, targets, responses, shore, districts)

    @classmethod
    def _encoded(
        cls,
        specification: Specification[Any],
        rows: Rows,
        targets: Targets,
        responses: Responses | None,
        shore: Shore | None,
        districts: Districts | None,
    ) -> "Training":
        field, robust = specification.field, specification.tails is not None
        held = held_trend(specification.fixed, targets.n_outputs, len(rows.roles.covariates))
        effects = specification.effects if field.takes_effects else None
        encoding, data = Encoding.learn(
            rows, targets, held, robust, effects, _region(specification), districts
        )
        data = with_patches(data, shore, merging=isinstance(field, Matern) and field.is_meshless)
        return cls(
            rows=rows,
            targets=targets,
            responses=responses,
            shore=shore,
            encoding=encoding,
            data=replace(data, responses=responses and responses[encoding.order]),
            values=encoding.read(rows.table)[encoding.order],
        )

    @property
    def units(self) -> Units:
        return self.encoding.units

    @property
    def measurements(self) -> Measurements:
        """The working values and the covariates, as the pilot takes them."""
        targets, encoding, points = self.targets, self.encoding, self.data.sites.points
        errors = targets.errors.reshape(targets.by_output.shape)
        by_row = targets.by_output, errors, targets.sides, encoding.offset
        covariates, error_variance = encoding.covariates or [], np.zeros(self.values.shape)
        others, groups = CovariateValues(covariates, self.values), []
        for j, (covariate, x) in enumerate(zip(covariates, self.values.T)):
            groups.append(covariate.groups(x, points, others))
            error_variance[:, j] = np.isnan(x) * covariate.gap_share
        for j, further in enumerate(self.rows.table.further, len(self.rows.roles.covariates)):
            error_variance[:, j] += np.broadcast_to(further.doubt, len(error_variance))[
                encoding.order
            ]
        y, errors, sides, offset = (x[encoding.order] for x in by_row)
        most_refitted = int(min(_MOST_REFITTED, _MOST_NUMBERS / y.size) / targets.n_outputs)
        basis = Basis(self.values, groups, error_variance, most_refitted)
        return Measurements(y, errors, sides, offset, encoding.scale, basis)

    def with_working(self, specification: Specification[Any], settled: Settled) -> "Training":
        """The training data encoded anew, with the working values that the pilot `settled` on."""
        if settled.working is None:
            return self
        given = np.argsort(self.encoding.order)
        targets = self.targets.with_values(*(x[given] for x in settled.working))
        training = self._encoded(
            specification, self.rows, targets, self.responses, self.shore, self.encoding.districts
        )
        encoding, data = training.encoding, training.data
        if settled.limits is not None:
            limits = (settled.limits[:, given] - encoding.offset)[
                :, encoding.order
            ] / encoding.scale
            data = replace(data, bounds=np.moveaxis(limits, 0, -1))
        return replace(training, targets=self.targets, data=data)

    def with_interactions(self, interactions: list[Covariate]) -> Self:
        """The training data with each of the `interactions` as one more covariate."""
        old, more = self.encoding, (0, len(interactions))
        covariates = [*(old.covariates or []), *interactions]
        encoding = replace(
            old,
            covariates=covariates,
            base=np.pad(old.base, ((0, 0), more)),
            basis=np.pad(old.basis, ((0, 0), more, (0, 0))),
        )
        return replace(self, encoding=encoding, values=with_products(covariates, self.values))

    def with_effects(
        self, effects: list[list[Coefficients]], fitted: Array, variance: Array
    ) -> Self:
        """The training data less the pilot's effects, centred and scaled again.

        `effects` is by covariate and output. `fitted` is their sum at each row and `variance` the
        variance of its error (the offset variance), both of shape (n, p).
        """
        old, data, observed = self.encoding, self.data, self.data.observed
        bulk = np.transpose([without_wild(y) for y in (data.y - fitted / old.scale).T])
        beta = np.linalg.lstsq(data.sites.design[observed], bulk[observed], rcond=None)[0]
        shift = fitted + old.scale * (data.sites.design @ beta)
        share = np.sqrt(np.nanmean((bulk - data.sites.design @ beta) ** 2, axis=0))
        share = np.where(share > 1e-12, share, 1.0)
        count = sum(coefficients.n_refitted for by_output in effects for coefficients in by_output)
        encoding = replace(
            old,
            base=old.base + old.scale[:, None] * (old.basis @ beta),
            basis=np.pad(old.basis, ((0, 0), (0, 0), (0, count))),
            scale=share * old.scale,
            offset=old.offset + shift[np.argsort(old.order)],
            effects=effects,
        )
        design, shift = np.pad(data.sites.design, ((0, 0), (0, 0), (0, count))), shift / old.scale
        others = CovariateValues(encoding.covariates or (), self.values)
        for j, x in enumerate(self.values.T):
            encoding.shrunken(j, x, data.sites.points, design, others)
        data = Data(
            sites=replace(data.sites, design=design),
            y=(data.y - shift) / share,
            known=data.known / share**2 + variance / encoding.scale**2,
            bounds=None
            if data.bounds is None
            else (data.bounds - shift[..., None]) / share[:, None],
            responses=data.responses and replace(data.responses, offset_variance=variance),
        )
        return replace(self, encoding=encoding, data=data)

    def with_cycles(self, cycles: Cycles) -> Self:
        """The training data less the fitted `cycles`, whose refitted amplitudes lead beta."""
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
            prior=None,
        )
        later = data.shrinkage.groups if data.shrinkage else ()
        later = [replace(group, columns=group.columns + design.shape[-1]) for group in later]
        data = data.shrunk_by(Shrinkage([*cycles.groups, *later]))
        return replace(self, encoding=encoding, data=data)

    def with_noise(self, levels: Array, factors: Array) -> Self:
        """The training data with `factors`, shape (n, p), on the nugget's standard deviation.

        `levels` is the constant in the logarithm of each output's factor; see `Encoding.noise`.
        """
        noise = np.array([levels, np.log(factors.min(axis=0)), np.log(factors.max(axis=0))])
        data = replace(self.data, sites=replace(self.data.sites, noise=factors))
        return replace(self, encoding=replace(self.encoding, noise=noise), data=data)

    def with_polygon_noise(self, factors: Array) -> Self:
        """The training data with each output's factor on the nugget of a polygon."""
        encoding = replace(self.encoding, polygon_noise=factors)
        data = replace(self.data, sites=encoding.with_polygon_noise(self.data.sites))
        return replace(self, encoding=encoding, data=data)

    def problem(
        self, specification: Specification[AnyField], settings: Settings, warm: Values
    ) -> Problem[AnyField]:
        """The problem of fitting a specification, from `warm` estimates in the user's units."""
        encoding, family = self.encoding, specification.family
        if self.shore is not None and isinstance(specification.mesh, Mesh):
            raise ValueError("A domain needs a mesh that follows it. Give mesh='auto' or a number.")
        plain, offset = np.asarray(encoding.basis.any(axis=(0, 1))), encoding.offset[encoding.order]
        return Problem(
            specification=specification,
            data=family.with_prior(self.data, offset, encoding.scale, plain),
            spherical=encoding.frame.spherical,
            restricted=encoding.has_slopes or family.is_propagated,
            fixed=specification.inward(family.held(self.data) | specification.fixed, self.units),
            warm=specification.warm_start(warm, self.units),
            mesh=_internal_mesh(specification.mesh, encoding.frame, self.data, encoding.order),
            settings=settings,
            shore=self.shore,
            has_given_errors=family.has_residuals
            and bool(((self.targets.errors > 0) | np.isnan(self.targets.values)).all()),
        )


def with_further(specification: Specification[Any], rows: Rows, y: Targets) -> Specification[Any]:
    """The specification with effects for any new covariates that are supplied beside X.

    These are the `ExtraCovariate` columns, such as the earlier outputs of a conditional model.
    """
    columns = dict(
        enumerate((further[:3] for further in rows.table.further), len(rows.roles.covariates))
    )
    known = specification.n_covariates + specification.n_further
    columns = {j: column for j, column in columns.items() if j >= known}
    if not columns:
        return specification
    effects = specification.effects + covariate_effects(columns, y.by_output)
    n_rows = int((~np.isnan(y.by_output)).any(axis=1).sum())
    seeks = any(further.kind == "auto" and not further.is_parent for further in rows.table.further)
    return replace(
        specification.with_terms(Effect, with_cosines_shared(effects, n_rows)),
        n_further=len(rows.table.further),
        tests_every_term=any(np.any(further.doubt) for further in rows.table.further),
        seeks_interactions=specification.seeks_interactions or seeks,
    )


def _region(specification: Specification[Any]) -> Region | None:
    domain = specification.field.domain if isinstance(specification.field, Matern) else None
    return Region([list(map(np.array, rings)) for rings in domain.polygons]) if domain else None


def _districts(specification: Specification[Any], rows: Rows) -> Districts | None:
    """The training polygons, cut into pieces once for the whole fit."""
    polygons, sites = rows.table.polygons, rows.coordinates
    if polygons is None or not rows.share_of_polygons:
        return None
    if sites.shape[1] != 2:
        raise ValueError(TWO_COORDINATES)
    return Districts.among(polygons, sites, rows.spherical, _region(specification))


def _shore(
    region: Region | None, rows: Rows, y: Targets, districts: Districts | None
) -> Shore | None:
    """The region's shore in the internal coordinates of the fit."""
    if region is None:
        return None
    used = np.flatnonzero(~np.isnan(y.by_output).all(axis=1))
    sites = rows.coordinates[used]
    frame = frame_around(sites, districts, rows.geometry)
    places = np.vstack([sites, districts.rule.places]) if districts else sites
    shore = region.around(frame.inward(places), frame)
    if rows.table.polygons is not None:
        sites = rows.table.polygons[used].moved_into(
            region.repeated() if rows.spherical else region.shape, sites
        )
    region.check_sites(shore, frame, sites, used)
    return shore


def _internal_mesh(mesh: Any, frame: Frame, data: Data, order: Array) -> Triangulation | int | None:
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
    sites = data.sites[data.measured_rows]
    inside = internal.locate(sites.points).inside
    if support := sites.support:
        row, piece = support.pieces()
        inside[row[(piece >= 0) & ~internal.locate(support.points).inside[piece]]] = False
    if not inside.all():
        raise ValueError(
            f"{(~inside).sum()} of the {len(inside)} sites lie outside the mesh, as in row "
            f"{order[data.measured_rows][~inside].min()}. Extend the mesh, "
            "check its units, or use mesh='auto'."
        )
    return internal

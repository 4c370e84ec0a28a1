"""One fitted spatial model."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from .._data.encoding import Encoding
from .._data.table import Table
from .._data.transform import Transform
from .._description.base import MeshDescription
from .._description.dense import DenseDescription
from .._description.matern import MaternField
from .._description.parts import LocalScale
from .._description.type_g import TypeGField
from .._distribution import PredictiveDistribution
from .._inference.dense.predictor import DensePredictor
from .._inference.prediction.field import FittedField
from .._inference.prediction.mesh_predictor import MeshPredictor
from .._inference.prediction.predictor import Predictor
from .._inference.prediction.stretches import Stretches
from .._inference.problem import Solution
from .._inference.type_g.fisher import fisher_information
from .._inference.type_g.stochastic import Objective
from .._mesh import Elements, Frame
from .._runtime import our_threads
from .._typing import Array, Values
from .averages import NOISE_STRATA, NoiseShape, like_y, normal_averages, sampled_averages
from .forecast import Forecast, Predictions, in_user_units
from .scope import Scope
from .terms import TermPrediction, Terms
from .variogram import Residuals

_OF_A_SITE = ("site_std", "local_std")
"""At any one time these look like more of the nugget."""


@dataclass(frozen=True)
class FittedModel:
    """A solution and the encoding of its data. All that goes in or out is in the user's units."""

    encoding: Encoding
    solution: Solution
    estimates: Values
    """The parameters, by attribute name."""
    ready: Predictor | None = None
    """The predictor, if the fit left one."""
    note: str = ""
    """For the summary: how the outputs' dependence, or the family, was settled."""

    @cached_property
    def predictor(self) -> Predictor:
        if self.ready is not None:
            return self.ready
        solution, description = self.solution, self.solution.description
        if isinstance(description, DenseDescription):
            return DensePredictor(description.build(), solution, self.frame.spherical)
        if isinstance(description, MaternField) and description.in_stretches:
            return Stretches(solution)
        assert isinstance(description, MeshDescription)
        model = description.build(Elements(description.fitted_mesh))
        return MeshPredictor(FittedField(model, solution))

    def light(self) -> "FittedModel":
        """The same without its large tables, which it builds again when it needs them."""
        return replace(self, ready=None)

    @property
    def scope(self) -> Scope:
        own, roles = self.encoding, self.encoding.roles
        categories = [x.column for x in own.covariates or () if x.levels and x.further is None]
        optional = own.region, own.meridian, roles.exposure, self.family == "binomial", categories
        return Scope(
            roles.coords, roles.time, own.frame.spherical, own.outputs, own.aliasing, *optional
        )

    @property
    def frame(self) -> Frame:
        return self.encoding.frame

    @property
    def axis_ranges(self) -> Array:
        """Each output's range along each coordinate, shape (p, d)."""
        range_ = np.atleast_1d(self.estimates["range"])
        ranges = self.solution.description.axis_ranges(range_, self.solution.values)
        return np.outer(range_, np.ones(self.frame.dimension)) if ranges is None else ranges

    @property
    def converged(self) -> bool:
        return self.solution.converged

    @property
    def transform(self) -> Transform:
        return self.encoding.transform or Transform.plain(self.encoding.n_outputs)

    @property
    def local_scale(self) -> bool:
        return isinstance(field := self.solution.description, MaternField) and any(
            part.used for part in field.parts if isinstance(part, LocalScale)
        )

    @property
    def dependence(self) -> str:
        assert isinstance(self.solution.description, MaternField)
        return self.solution.description.dependence

    @property
    def family(self) -> str:
        return "normal"

    @property
    def y_is_1d(self) -> bool:
        return self.encoding.y_is_1d

    @property
    def has_normal_averages(self) -> bool:
        return self.solution.draws is None and not (self.encoding.warp or self.encoding.clock)

    @property
    def on_mesh(self) -> FittedField:
        """The inner state of a model on a mesh, in internal units."""
        if isinstance(self.predictor, Stretches):
            return self.predictor.predictor(0).fitted
        assert isinstance(self.predictor, MeshPredictor)
        return self.predictor.fitted

    @property
    def log_jacobian(self) -> float:
        """What carries the log-likelihood from the internal values to y."""
        scaling = self.solution.data.observed.sum(axis=0) @ np.log(self.encoding.scale)
        return float(self.transform.log_slopes - scaling)

    def at(self, table: Table) -> Predictions:
        """The predictions at the rows of X."""
        return self.field_at(table)

    def field_at(self, table: Table) -> Forecast:
        """The same before any family of counts has had its say."""
        sites, offset = self.encoding.sites(table)
        with our_threads():
            return Forecast(self.predictor, sites, offset, self.encoding)

    def terms(self, table: Table) -> dict[str | int, TermPrediction]:
        with our_threads():
            return Terms(self.encoding, self.solution, self.predictor).at(table)

    def averages(
        self, table: Table, weights: sparse.csr_array, noisy: bool
    ) -> tuple[PredictiveDistribution, int]:
        """The means with each row of weights, and how many rows of X lie far outside.

        With `noisy` they are of endless measurements, whose noise matters only through a warp.
        """
        forecast = self.field_at(table)
        if self.has_normal_averages:
            components = normal_averages(forecast, weights)
        else:
            components = sampled_averages(forecast, weights, self.transform.warp, self.noise(noisy))
        return like_y(components, self.y_is_1d), forecast.n_outside

    def noise(self, noisy: bool) -> NoiseShape | None:
        """That which averages must allow for, which it takes a warp to matter."""
        return self._noise_shape() if noisy and self.encoding.warp else None

    def leave_one_out(
        self, by_site: bool, wanted: Array | None = None, rough: bool = False
    ) -> PredictiveDistribution:
        """For the training rows in the mask `wanted`, or for all, in the order they were given."""
        encoding = self.encoding
        wanted = np.ones(len(encoding.order), bool) if wanted is None else wanted
        stacking = encoding.stacking
        rows = wanted if stacking is None else stacking.holding(wanted)
        with our_threads():
            parts = self.predictor.leave_one_out(by_site, rows[encoding.order], rough)
        means, variances = (part[self._given_order[rows]] for part in parts)
        found = in_user_units(means, variances, encoding.offset[rows], encoding)
        return found if stacking is None else stacking.distribution_as_given(found, wanted)

    def sample_of_rows(self, most: int) -> Array:
        """A mask of training rows that hold a value, which does not depend on their order."""
        rows = self.encoding.order[self.solution.data.measured_rows]
        return np.isin(np.arange(len(self.encoding.order)), rows[:: len(rows) // most + 1])

    def training_sites(self) -> Array:
        """The coordinates of the rows that hold any value, in no particular order."""
        data = self.solution.data
        return self.frame.outward(data.sites.points[data.measured_rows])

    def training_values(self) -> Array:
        """The y that was fitted, shape (n, p). A censored value is at its bound."""
        encoding = self.encoding
        latent = encoding.offset + encoding.scale * self.solution.data.y[self._given_order]
        values = latent if encoding.warp is None else encoding.warp.measured(latent)
        return values if encoding.stacking is None else encoding.stacking.as_given(values)

    @property
    def errors(self) -> Array:
        """`Solution.errors` in the order in which the rows were given, or zeros; shape (n, p)."""
        if self.solution.errors is None:
            return np.zeros(self.solution.data.y.shape)
        errors, stacking = self.solution.errors[self._given_order], self.encoding.stacking
        return errors if stacking is None else stacking.as_given(errors, 0)

    def training_trend(self) -> Array:
        """The fitted one at every training row, on the scale of any warp."""
        trend = (self.solution.data.sites.design @ self.solution.beta)[self._given_order]
        return self.encoding.offset + self.encoding.scale * trend

    def residuals(self, output: int) -> Residuals:
        """One output less its trend, on the scale of any warp."""
        data, solution, scale = self.solution.data, self.solution, self.encoding.scale[output]
        y = data.y.copy()
        if data.censored.any() and solution.draws is not None:
            for seen, draws in zip(self.on_mesh.replicates, solution.draws):
                if draws.imputed is not None:
                    block, place = np.divmod(seen.censored, seen.output.shape[1])
                    y[seen.rows[block], seen.output[block, place]] = draws.imputed[-1]
        rows = data.observed[:, output]
        nugget = solution.description.nugget.total_variance(solution.values)[output]
        return Residuals(
            sites=self.frame.outward(data.sites.points[rows]),
            group=data.sites.group[rows],
            values=scale * (y - data.sites.design @ solution.beta)[rows, output],
            noise=scale**2 * (nugget + data.known[rows, output].mean()) + self.site_noise(output),
            spherical=self.frame.spherical,
        )

    def site_noise(self, output: int) -> float:
        """The variance of what each site has to itself in time."""
        values, scale = self.solution.values, self.encoding.scale[output]
        return float(sum((scale * values[x][output]) ** 2 for x in _OF_A_SITE if x in values))

    def latent_draws(
        self, count: int, rng: np.random.Generator, wanted: Array | None = None
    ) -> Array:
        """The bare field at the training rows, given the data and not: (2, n, p, count)."""
        sites = self.solution.data.sites[self._given_order]
        sites = sites if wanted is None else sites[wanted]
        with our_threads():
            joint = self.predictor.joint(sites)
            draws = np.array([joint.sample(count, rng, False), joint.simulate(count, rng, False)])
        trend = (sites.design @ self.solution.beta)[..., None]
        return (draws - trend) * self.encoding.scale[:, None]

    def covariance(self, lags: Array) -> Array:
        """The field's covariance at vectors, or at distances along the first coordinate."""
        frame, scale = self.encoding.frame, self.encoding.scale
        if lags.shape[1:] not in ((), (frame.dimension,)) or not np.isfinite(lags).all():
            raise ValueError(
                f"lags must be finite, of shape (n_lags,) or (n_lags, {frame.dimension})."
            )
        vectors = np.zeros((len(lags), frame.dimension + frame.spherical))
        vectors[:, : 1 if lags.ndim == 1 else frame.dimension] = lags.reshape(len(lags), -1)
        covariance = self.predictor.prior_covariance(self.solution.values, vectors / frame.length)
        return self._per_pair(covariance * np.outer(scale, scale))

    def spectrum(self, wavenumbers: Array) -> Array:
        """The spectra of a field on a mesh, which integrate over wave vectors to its covariance."""
        field, frame, scale = self.on_mesh.field, self.encoding.frame, self.encoding.scale
        density = field.model.operator.spectrum(field.values, field.noise_covariance)
        units = np.outer(scale, scale) * (frame.length / (2 * np.pi)) ** frame.dimension
        return self._per_pair(density((wavenumbers * frame.length) ** 2) * units)

    def attributes_at(self, values: Values, beta: Array) -> Values:
        """What `estimates` would be at these internal parameters."""
        units, coefficients = self.encoding.units, self.encoding.coefficients(beta)
        no_lag = np.zeros((1, self.solution.data.sites.points.shape[1]))
        covariance = self.predictor.prior_covariance(values, no_lag)[0]
        return self.solution.description.outward(values, units, covariance) | {
            "intercept": units.like_y(coefficients[:, 0]),
            "coef": units.like_y(coefficients[:, 1:], 0),
        }

    @cached_property
    def information(self) -> Array:
        """On the free parameters and then beta, which in a Gaussian model are orthogonal."""
        solution, description = self.solution, self.solution.description
        if not isinstance(description, TypeGField):
            return block_diag(solution.information, self.predictor.trend_information)
        objective = Objective(self.on_mesh.field.model, solution.space, description.shrinkage)
        return fisher_information(objective, solution.x, solution.beta, self.on_mesh.replicates)

    @property
    def _given_order(self) -> Array:
        """Puts the internal rows back in the user's order."""
        return np.argsort(self.encoding.order)

    def _noise_shape(self) -> NoiseShape:
        nugget, values = self.solution.description.nugget, self.solution.values
        means, variances = nugget.components(values, NOISE_STRATA if nugget.heavy_tailed else 1)
        std = np.sqrt(nugget.total_variance(values))[:, None]
        return NoiseShape(means / std, np.sqrt(variances) / std)

    def _per_pair(self, matrices: Array) -> Array:
        """Drop the two axes of outputs if y had none."""
        return matrices[:, 0, 0] if self.encoding.y_is_1d else matrices

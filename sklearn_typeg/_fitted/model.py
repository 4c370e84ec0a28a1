"""`FittedModel`: one joint fit of a spatial model, with its predictions and diagnostics."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from .._data.table import Table
from .._distribution import PredictiveDistribution
from .._distribution.warp import Transform
from .._families.family import Family, Forecast, MeansAndVariances
from .._inference.data import Sites
from .._inference.dense import DensePredictor
from .._inference.freedom import contrast_freedoms
from .._inference.prediction.field import FittedField
from .._inference.prediction.latent import Latent
from .._inference.prediction.predictor import Predictor
from .._inference.prediction.sparse_predictor import SparsePredictor
from .._inference.solution import Solution
from .._inference.trend import invert_with_ridge
from .._inference.type_g.fisher import estimates_covariance
from .._inference.type_g.stochastic import Objective
from .._mesh import Frame
from .._model.dependence import correlation_matrix, correlation_of
from .._model.units import EXACT_NUGGET
from .._runtime import our_threads
from .._specification import Specification
from .._terms.dense import DenseField
from .._terms.local_scale import LocalScale
from .._terms.matern import Matern
from .._typing import Array, Values
from .encoding import Encoding
from .forecast import Predictions, Scope
from .recentring import Recentring
from .stretches import Stretches
from .terms import TermPrediction, TermPredictor
from .variogram import Residuals

_FOR_VARIOGRAM = 300
"""The number of prior draws that give the fitted variogram of averages over polygons."""
TYPICAL_ROWS = 2000
"""The most training rows over which a fitted field's moments are taken."""


@dataclass(frozen=True)
class FittedModel:
    """One joint fit: a specification, the encoding of its data, and its estimates.

    Arguments and results are in the user's units, unless a method says otherwise.
    """

    specification: Specification[Any]
    encoding: Encoding
    solution: Solution
    estimates: Values
    """The parameter estimates, keyed by attribute name without the trailing underscore."""
    ready: Predictor | None = None
    """The predictor that the fit built, if kept. Otherwise `predictor` builds one on first use."""
    trace: Array | None = None
    """The optimiser's iterates in a type G fit, by chain. They are not stored in a pickle."""

    @classmethod
    def of(
        cls,
        specification: Specification[Any],
        encoding: Encoding,
        solution: Solution,
        predictor: Predictor,
    ) -> "FittedModel":
        """Build the model at the end of a fit.

        Parameters that the user fixed are reported exactly as given, without the rounding error of
        converting to internal units and back.
        """
        fitted = cls(specification, encoding, solution, {}, predictor)
        if cycles := encoding.cycles:
            cycles = cycles.with_doubts(fitted.drifts[1])
            fitted = replace(fitted, encoding=replace(encoding, cycles=cycles))
        estimates = fitted.attributes_at(solution.values, solution.beta)
        if np.any(estimates.get("long_sigma", 0)) and np.any(estimates["rho"]):
            means, stds = fitted.field_at(fitted.sample_of_rows(TYPICAL_ROWS))
            errors = correlation_matrix(estimates["rho"], encoding.n_outputs) * (stds.T @ stds)
            estimates["correlation"] = correlation_of(np.cov(means.T) + errors / len(stds))
        fixed = specification.family.held(solution.data) | specification.fixed
        for name, value in estimates.items():
            held = np.asarray(fixed.get(name, np.nan), dtype=float)
            if held.size in (1, np.size(value)):
                held = held.reshape(np.shape(value) if held.size != 1 else ())
                floor = 2 * EXACT_NUGGET * encoding.scale.max() * (name == "nugget_std")
                same = np.isclose(value, held, rtol=1e-9, atol=floor)
                estimates[name] = np.where(same, held, value)[()]
        return replace(fitted, estimates=estimates)

    @cached_property
    def predictor(self) -> Predictor:
        """The posterior that makes predictions in internal units, built on first use."""
        if self.ready is not None:
            return self.ready
        specification, field = self.specification, self.specification.field
        if isinstance(field, DenseField):
            nugget = specification.family.nugget
            return DensePredictor(field.build(), nugget, self.solution, self.frame.spherical)
        if self.is_in_stretches:
            return Stretches(specification, self.solution)
        model = specification.model(field.discretisation())
        self.solution.data.sites.announce(model.operator)
        return SparsePredictor(FittedField(model, self.solution))

    @property
    def is_in_stretches(self) -> bool:
        """Whether the data are a series so long that it is cut into stretches of time."""
        field = self.specification.field
        return isinstance(field, Matern) and field.in_stretches

    def light(self) -> "FittedModel":
        """A copy without the predictor's large tables, which are rebuilt when needed."""
        return replace(self, ready=None)

    @property
    def scope(self) -> Scope:
        """How the model reads the columns of X and y."""
        encoding, roles, responses = (
            self.encoding,
            self.encoding.roles,
            self.solution.data.responses,
        )
        in_X = [x for x in encoding.covariates or () if x.further is None and not x.interaction]
        numeric = (x for x in in_X if x.ranks is not None and x.spread)
        return Scope(
            coords=roles.coords,
            time=roles.time,
            spherical=encoding.frame.spherical,
            outputs=encoding.outputs,
            aliasing=encoding.aliasing,
            region=encoding.region,
            districts=encoding.districts,
            meridian=encoding.meridian,
            exposure=roles.exposure,
            trials=self.family.has_trials,
            usual_exposure=float(np.median(responses.exposure)) if responses else 1.0,
            categories=[x.column for x in in_X if x.levels],
            ranges={x.column: tuple(x.typical_values()[[0, -1]]) for x in numeric},
        )

    @property
    def frame(self) -> Frame:
        return self.encoding.frame

    @property
    def axis_ranges(self) -> Array:
        """Each output's range along each coordinate, shape (p, d)."""
        range_ = np.atleast_1d(self.estimates["range"])
        ranges = self.specification.field.axis_ranges(range_, self.solution.values)
        return np.outer(range_, np.ones(self.frame.dimension)) if ranges is None else ranges

    @property
    def converged(self) -> bool:
        return self.solution.converged

    @property
    def transform(self) -> Transform:
        return self.family.transform

    @property
    def local_scale(self) -> bool:
        """Whether the field's standard deviation varies across the map."""
        return any(isinstance(x, LocalScale) and x.used for x in self.specification.choices)

    @property
    def dependence(self) -> str:
        """The name of the form of dependence between the outputs."""
        return str(self.specification.field.joint_dependence)

    @cached_property
    def family(self) -> Family:
        """The family at the estimates."""
        return self.specification.family.at(self.solution.values)

    @property
    def parts(self) -> dict[str, "FittedModel"]:
        """The models of the factors of y, by name, if it is a product of several."""
        return {}

    @property
    def models(self) -> list["FittedModel"]:
        """A list of this model alone, to match `OutputModels.models`."""
        return [self]

    @property
    def y_is_1d(self) -> bool:
        return self.encoding.y_is_1d

    @property
    def sparse_field(self) -> FittedField:
        """The fitted field of a model with a sparse operator, in internal units.

        A series that was cut into stretches gives that of the first stretch.
        """
        if isinstance(self.predictor, Stretches):
            return self.predictor.predictor(0).fitted
        assert isinstance(self.predictor, SparsePredictor)
        return self.predictor.fitted

    @property
    def log_likelihood(self) -> float | None:
        """The log-likelihood of y in the user's units; None if the model was fitted by sampling."""
        if (internal := self.solution.log_likelihood) is None:
            return None
        return float(internal + self.family.log_jacobian(self.solution.data, self.encoding.scale))

    @property
    def aic(self) -> float | None:
        """Akaike's criterion, which counts the pilot's and the warp's parameters too; or None."""
        if (log_likelihood := self.log_likelihood) is None:
            return None
        count = len(self.solution.x) + self.trend_freedom.sum() + self.specification.field.n_piloted
        return float(2 * (count + self.transform.n_estimated - log_likelihood))

    def at(self, table: Table) -> Predictions:
        """The predictions at the rows of X."""
        return Forecast(self.family, self.latent_at(table))

    def latent_at(self, table: Table) -> Latent:
        """The predictions of the linear predictor at the rows of X."""
        exposure = self.family.exposure_in(table, self.encoding.roles.exposure)
        return self._latent(*self.sites(table), exposure)

    def sites(self, table: Table) -> tuple[Sites, Array]:
        """The rows of X in internal form, and the offset of their predictor, of shape (n, p)."""
        sites, offset = self.encoding.sites(table, self.solution.data.sites)
        recentring = self._recentring
        return sites, offset + recentring.for_drift(sites) + recentring.for_support(sites)

    @cached_property
    def _recentring(self) -> Recentring:
        with our_threads():
            return Recentring(self.family, self.encoding, self.solution.data, self.predictor)

    def _latent(self, sites: Sites, offset: Array, exposure: Array) -> Latent:
        with our_threads():
            predictor = self.predictor
        return Latent(predictor, self.solution, self.encoding.units, sites, offset, exposure)

    def terms(self, table: Table) -> dict[str | int, TermPrediction]:
        """The prediction at the rows of X, split into intercept, effects, cycles and field."""
        with our_threads():
            terms = self.term_predictor.at(table)
        sites, _ = self.encoding.sites(table, self.solution.data.sites)
        recentring = self._recentring
        shifts = {"cycles": recentring.for_drift(sites), "field": recentring.for_support(sites)}
        for name in shifts.keys() & terms.keys():
            terms[name] = terms[name]._replace(mean=terms[name].mean + shifts[name])
        return terms

    @property
    def term_predictor(self) -> TermPredictor:
        return TermPredictor(self.encoding, self.solution, self.predictor)

    def variance_of_sums(self, table: Table, weights: sparse.csr_array) -> Array | None:
        """The variances of weighted sums of the field over X; None unless they are exactly
        normal."""
        is_normal = self.family.has_normal_averages(self.solution)
        return self.latent_at(table).average_variance(weights) if is_normal else None

    def leave_one_out(
        self, by_site: bool, wanted: Array | None = None, rough: bool = False
    ) -> PredictiveDistribution:
        """The leave-one-out distributions of training rows, in the order they were given.

        The mask `wanted` selects the rows, by default all. `by_site` leaves out a whole row at a
        time, and otherwise one output of a row. `rough` allows cheaper results that are only good
        enough to be summed.
        """
        encoding = self.encoding
        wanted = np.ones(len(encoding.order), bool) if wanted is None else wanted
        stacking = encoding.stacking
        rows = wanted if stacking is None else stacking.holding(wanted)
        data, (inner, normals) = self.solution.data, self.left_out(by_site, rows, rough)
        exposure = data.responses.exposure[inner] if data.responses else np.ones((len(inner), 1))
        latent = self._latent(data.sites[inner], encoding.offset[rows], exposure)
        distribution = self.family.left_out(latent, inner, normals)
        return (
            distribution
            if stacking is None
            else stacking.distribution_as_given(distribution, wanted)
        )

    def left_out(
        self, by_site: bool, wanted: Array, rough: bool = False
    ) -> tuple[Array, MeansAndVariances]:
        """The `wanted` rows' internal positions, and their leave-one-out means and variances.

        The moments are those of the working data, in internal units, for m equally likely normals.
        Each has shape (rows, p, m).
        """
        with our_threads():
            moments = self.predictor.leave_one_out(by_site, wanted[self.encoding.order], rough)
        rows = self._given_order[wanted]
        return rows, (moments[0][rows], moments[1][rows])

    def sample_of_rows(self, most: int) -> Array:
        """A mask of at most `most` training rows that hold a value.

        The choice does not depend on the order in which the rows were given.
        """
        rows = self.encoding.order[self.solution.data.measured_rows]
        return np.isin(np.arange(len(self.encoding.order)), rows[:: len(rows) // most + 1])

    def training_sites(self) -> Array:
        """The coordinates of the rows that hold any value, in no particular order."""
        data = self.solution.data
        return self.frame.outward(data.sites.points[data.measured_rows])

    def training_values(self) -> Array:
        """The y that was fitted, shape (n, p). A censored value is at its bound."""
        encoding, data = self.encoding, self.solution.data[self._given_order]
        values = self.family.measured(data, encoding.offset + encoding.scale * data.y)
        return values if encoding.stacking is None else encoding.stacking.as_given(values)

    @property
    def errors(self) -> Array:
        """`Solution.errors` in the order in which the rows were given, or zeros; shape (n, p)."""
        if self.solution.errors is None:
            return np.zeros(self.solution.data.y.shape)
        errors, stacking = self.solution.errors[self._given_order], self.encoding.stacking
        return errors if stacking is None else stacking.as_given(errors, 0)

    def training_trend(self) -> Array:
        """The fitted trend at every training row, on the scale of any warp; shape (n, p)."""
        trend = (self.solution.data.sites.design @ self.solution.beta)[self._given_order]
        return self.encoding.offset + self.encoding.scale * trend

    def residuals(self, output: int) -> Residuals:
        """One output's training values less the trend, on the scale of any warp."""
        data, solution, scale = self.solution.data, self.solution, self.encoding.scale[output]
        y = data.y.copy()
        if data.censored.any() and solution.draws is not None and not self.is_in_stretches:
            for seen, draws in zip(self.sparse_field.replicates, solution.draws):
                if draws.imputed is not None:
                    block, place = np.divmod(seen.censored, seen.output.shape[1])
                    y[seen.rows[block], seen.output[block, place]] = draws.imputed[-1]
        rows = data.observed[:, output]
        values = scale * (y - data.sites.design @ solution.beta)[:, output]
        noise = self.family.nugget.total_variance(solution.values) + data.known[rows].mean(axis=0)
        if self.family.is_propagated:  # Working values are no residuals, so a draw stands for them.
            sample = self.latent_draws(1, np.random.default_rng(0))
            values, noise = sample[0, self.encoding.order, output, 0], 0 * noise
        averages, of_sites = None, self.site_noise(output)
        if self.encoding.districts is not None:  # The draws include any effects of sites.
            prior = self.latent_draws(_FOR_VARIOGRAM, np.random.default_rng(0))[1]
            averages, of_sites = prior[self.encoding.order[rows], output], 0.0
            noise = noise * np.mean(data.sites.noise_factor[rows] ** 2, axis=0)
        return Residuals(
            sites=self.frame.outward(data.sites.points[rows]),
            group=data.sites.group[rows],
            values=values[rows],
            noise=scale**2 * noise[output] + of_sites,
            averages=averages,
            spherical=self.frame.spherical,
        )

    def site_noise(self, output: int) -> float:
        """One output's variance from site effects and local series, which no two sites share."""
        values, scale = self.solution.values, self.encoding.scale[output]
        terms = [term for term in self.specification.used_terms if term.differs_by_site]
        return float(sum((scale * values[term.std][output]) ** 2 for term in terms))

    def field_at(self, wanted: Array) -> tuple[Array, Array]:
        """The field's posterior mean and standard deviation at the `wanted` training rows; (n, p).

        The mean's error includes the trend's, which cancels that of the field's overall level.
        """
        sites = self.solution.data.sites[self._given_order[wanted]]
        with our_threads():
            marginal = self.predictor.marginal(sites)
            mean, variance = marginal.mean(), marginal.variance(False)
        mean = mean - sites.design @ self.solution.beta
        return self.encoding.scale * mean, self.encoding.scale * np.sqrt(variance)

    def latent_draws(
        self, count: int, rng: np.random.Generator, wanted: Array | None = None
    ) -> Array:
        """Posterior and prior draws of the field at the training rows; shape (2, n, p, count).

        The draws have neither trend nor nugget. The mask `wanted` selects rows, by default all.
        """
        sites = self.solution.data.sites[self._given_order]
        sites = sites if wanted is None else sites[wanted]
        with our_threads():
            joint = self.predictor.joint(sites)
            draws = np.array([joint.sample(count, rng, False), joint.simulate(count, rng, False)])
        trend = (sites.design @ self.solution.beta)[..., None]
        return (draws - trend) * self.encoding.scale[:, None]

    def covariance(self, lags: Array) -> Array:
        """The field's covariance at lag vectors, or at distances along the first coordinate."""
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
        """The spectral densities of a field on a mesh, at these wavenumbers.

        They integrate over wave vectors to the field's covariance.
        """
        field, frame, scale = self.sparse_field.field, self.encoding.frame, self.encoding.scale
        density = field.model.operator.spectrum(field.values, field.noise_covariance)
        units = np.outer(scale, scale) * (frame.length / (2 * np.pi)) ** frame.dimension
        return self._per_pair(density((wavenumbers * frame.length) ** 2) * units)

    def attributes_at(self, values: Values, beta: Array) -> Values:
        """What `estimates` would be at the internal parameters `values` and coefficients `beta`."""
        units, coefficients = self.encoding.units, self.encoding.coefficients(beta)
        no_lag = np.zeros((1, self.solution.data.sites.points.shape[1]))
        covariance = self.predictor.prior_covariance(values, no_lag)[0]
        return self.specification.outward(values, units, covariance) | {
            "intercept": units.like_y(coefficients[:, 0]),
            "coef": units.like_y(coefficients[:, 1:], 0),
        }

    @cached_property
    def estimates_covariance(self) -> Array:
        """The covariance of the free parameters and then beta, in internal units.

        A parameter that ended at a bound counts as held. In a Gaussian model the two sets are
        orthogonal, so the matrix is block diagonal.
        """
        solution, tails, space = self.solution, self.specification.tails, self.solution.space
        free = space.is_inside(solution.x)
        if tails is not None:
            objective = Objective(self.sparse_field.field.model, space, tails.shrinkage)
            return estimates_covariance(self.sparse_field, objective, solution.x, free)
        assert solution.information is not None
        covariance, block = np.zeros((space.size,) * 2), np.ix_(free, free)
        covariance[block] = invert_with_ridge(solution.information[block])
        return block_diag(covariance, self.trend_covariance)

    @cached_property
    def trend_covariance(self) -> Array:
        """The posterior covariance of beta at the estimated parameters, in internal units."""
        with our_threads():
            return invert_with_ridge(self.predictor.trend_information)

    @property
    def drifts(self) -> Array:
        """The `Cycles.drifts` of a model with cycles, in internal units."""
        assert self.encoding.cycles is not None
        beta, prior = self.solution.beta, self.solution.data.trend_prior
        return self.encoding.cycles.drifts(beta, self.trend_covariance.diagonal(), prior)

    def contrast_freedoms(self, contrasts: Array) -> Array:
        """The degrees of freedom of Student's t for each row of `contrasts` times beta.

        They are infinite in a dense model, and in a series so long that it is cut into stretches.
        """
        if not (isinstance(self.predictor, SparsePredictor) and len(contrasts)):
            return np.full(len(contrasts), np.inf)
        with our_threads():
            return contrast_freedoms(self.predictor.fitted, self.solution, contrasts)

    @property
    def trend_freedom(self) -> Array:
        """Each coefficient's effective degrees of freedom, which is one unless it is shrunk."""
        return 1 - self.solution.data.trend_prior[0] * self.trend_covariance.diagonal()

    @property
    def _given_order(self) -> Array:
        """The index that puts the internal rows back in the user's order."""
        return np.argsort(self.encoding.order)

    def _per_pair(self, matrices: Array) -> Array:
        """Drop the two axes of outputs if y had none."""
        return matrices[:, 0, 0] if self.encoding.y_is_1d else matrices

"""The type G Matérn-SPDE regressor."""

from collections.abc import Mapping
from copy import copy
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from .._data.bounds import are_discrete, are_given, given_bounds
from .._data.training import Source, Training
from .._description.type_g import OWN_PARAMETERS, TAILS, TypeGField, noise_laws
from .._fitted.attributes import traces
from .._fitted.deferred import AnyDeferred, Deferred, DeferredEach, DeferredOutputs
from .._fitted.interface import SingleField, single_field
from .._inference.gaussian.search import fit_matern, solve
from .._inference.type_g.fit import TypeGSearch
from .._mesh import Mesh
from .._model.dependence import DEPENDENCES
from .._model.noise import CONSTRUCTIONS
from .._runtime import our_threads, random_generator
from .._typing import Array
from .._warnings import collecting
from .arguments import Choices
from .choices import MaternChoices, bounds_for
from .dependence import Form
from .docstrings import shared_docstring
from .many_outputs import join_outputs, share_of
from .matern_family import MaternRegressor, shared_fields
from .matern_spde import MaternSPDERegressor
from .piloting import after_pilot
from .second_opinion import Candidate, estimated
from .spatial import fitting, keep, settings_of


@shared_docstring
class TypeGFieldRegressor(MaternRegressor):
    """Kriging with a non-Gaussian Matérn field, for skewed data, sharp peaks and outliers.

    The field of `MaternSPDERegressor` is driven by the noise ``mu (v - h) + sqrt(v) z``, whose
    variance v is random. It is fitted by stochastic gradients, starting from the Gaussian fit.
    Predictions are mixtures of normals over draws of v. Where the data call for them, it also
    warps y, lets the variability change across the map, and treats ties at a bound as censored.

    Parameters
    ----------
    %(data)s
    %(setting)s
    %(family)s
    %(effects)s
    %(mesh)s
    %(matern)s
    %(shape)s
    bounds : None, False or (low, high), default=None
        Values at or beyond a bound are censored there, as dry days, detection limits and capped
        prices are. Each bound is a number, None for no bound, or a list of those by output. The
        default finds a pile of ties at y's minimum or maximum.
    dependence : {None, "conditional", "triangular", "diagonal", "general"}
        %(dependence)s
        "general" is "triangular" with the rotation theta estimated too, round the whole circle.
    noise : {"nig", "gal", "normal"} or a list of them, default="nig"
        The driving noise, for all outputs or for each: normal inverse Gaussian, generalised
        asymmetric Laplace, or Gaussian. Small counts and classes have no tails to estimate, so such
        an output gets normal noise in place of "nig", in the nugget too, unless the model is plain.
    construction : {"G1", "G2", "G3", "G4"}, default="G4"
        One v in all, one per output, one per node, or one per node and output. G1 and G2 need
        replicates.
    nugget_noise : {"nig", "normal"}, default="nig"
        The law of the measurement noise. "nig" is heavy-tailed and skewed.
    shrinkage : float, default=1.0
        The weight of a penalty towards the Gaussian model; 0 is plain maximum likelihood.
    %(nugget)s
    %(specification)s
    %(solver)s
    n_chains : int, default=1
        Independent runs of the optimiser, which must agree for the fit to have converged.
    n_draws : int, optional
        Draws of v kept for prediction. By default 40 to 100: fewer on a large mesh, and where
        the draws vary little.
    max_iter : int, default=1000
        The most stochastic-gradient steps.
    tol : float, default=0.2
        Stop when the last quarter of the iterations gained less log-likelihood than this, and
        the chains agree as closely. The check begins at 20 to 50 iterations, and allows this much
        for every 200 values. Under a law of counts, Newton's method gets a two-hundredth of it.
    %(run)s
    random_state : int, RandomState or Generator, optional
        Seeds the sampler. NumPy's global state is never used.

    Attributes
    ----------
    %(matern_attributes)s
    %(anisotropy_attributes)s
    %(shape_attributes)s
    %(time_attributes)s
    %(family_attributes)s
    bounds_ : tuple
        The lower and the upper bound, each None if there is none. For a 2-D y each is otherwise an
        array, with infinity for an output that lacks it.
    mu_, eta_ : float or ndarray of shape (n_outputs,)
        The noise's skewness and tail parameters; a Gaussian output has 0 and infinity. One
        field's standard deviation is ``sigma_ * sqrt(1 + mu_**2 / eta_)``.
    nugget_mu_, nugget_eta_ : float or ndarray of shape (n_outputs,)
        The same for the measurement noise.
    %(attributes)s
    gaussian_ : MaternSPDERegressor
        The plain Gaussian fit to the same data, with straight slopes and no warp, local scale or
        censoring. It is made when it is first read.
    trace_ : dict of ndarray of shape (n_iter, n_chains) or (n_iter, n_chains, n_entries)
        The optimiser's iterates, by parameter.
    r_hat_ : float
        The largest split R-hat of any parameter's iterates, over the later half of the chains.

    Examples
    --------
    >>> from sklearn_typeg.datasets import load_pacific_northwest
    >>> X, y = load_pacific_northwest(return_X_y=True)
    >>> model = TypeGFieldRegressor(random_state=0).fit(X, y[:, 0])
    >>> lower, upper = model.predict_distribution(X[:5]).interval(0.9)
    """

    _choices: ClassVar[Choices] = {
        "dependence": (None, "conditional", *DEPENDENCES),
        "construction": CONSTRUCTIONS,
    }
    _type_g = _shrinks = True
    _deferred: AnyDeferred

    def __init__(
        self,
        *,
        coords: Any = None,
        replicate: int | str | None = None,
        time: int | str | None = None,
        period: Any = None,
        domain: Any = None,
        geometry: str = "euclidean",
        family: str = "normal",
        exposure: int | str | None = None,
        fit_intercept: bool = True,
        effects: Any = None,
        mesh: str | int | Mesh = "auto",
        nu: Any = None,
        long_range: bool | str = "auto",
        anisotropy: bool | str = "auto",
        warp: str | bool | None = None,
        local_scale: str | bool | None = None,
        bounds: Any = None,
        dependence: str | None = None,
        noise: Any = "nig",
        construction: str = "G4",
        nugget_noise: str = "nig",
        shrinkage: float = 1.0,
        nugget: str = "independent",
        fixed: Mapping[str, Any] | None = None,
        specification: str | None = None,
        solver: str = "auto",
        n_chains: int = 1,
        n_draws: int | None = None,
        max_iter: int = 1000,
        tol: float = 0.2,
        warm_start: bool = False,
        n_jobs: int | None = None,
        verbose: int = 0,
        random_state: Any = None,
    ) -> None:
        self.coords = coords
        self.replicate = replicate
        self.time = time
        self.period = period
        self.domain = domain
        self.geometry = geometry
        self.family = family
        self.exposure = exposure
        self.fit_intercept = fit_intercept
        self.effects = effects
        self.mesh = mesh
        self.nu = nu
        self.long_range = long_range
        self.anisotropy = anisotropy
        self.warp = warp
        self.local_scale = local_scale
        self.bounds = bounds
        self.dependence = dependence
        self.noise = noise
        self.construction = construction
        self.nugget_noise = nugget_noise
        self.shrinkage = shrinkage
        self.nugget = nugget
        self.fixed = fixed
        self.specification = specification
        self.solver = solver
        self.n_chains = n_chains
        self.n_draws = n_draws
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        y_err: ArrayLike | None = None,
        censored: ArrayLike | None = None,
    ) -> Self:
        """Estimate the parameters, and condition the field on the data.

        Parameters
        ----------
        X, y, y_err
            As for `MaternSPDERegressor.fit`.
        censored : array-like shaped like y, optional
            -1 where the truth is at most y, as below a sample's own detection limit; 1 where it is
            at least y; and otherwise 0.

        Returns
        -------
        self
        """
        return self._fit(X, y, y_err, censored)

    def _fit_jointly(self, source: Source) -> None:
        with fitting(source) as plain:
            gaussian, targets = self._gaussian_estimator(), source.targets
            bounds = bounds_for(self, targets)
            discrete = are_discrete(targets, bounds)
            rng = random_generator(self.random_state)

            def prepare(choices: MaternChoices) -> Candidate:
                field = self._description(plain, choices, discrete)
                training, start = after_pilot(
                    plain,
                    lambda data: data.problem(
                        field.gaussian(), gaussian.fixed, settings_of(gaussian), self.mesh
                    ),
                    choices.warps,
                    bounds,
                    field.nugget.heavy_tailed,
                    self.period,
                    choices.seeks_cycles,
                )
                problem = training.problem(field, self.fixed, settings_of(self), self.mesh)
                return Candidate(choices, training, TypeGSearch.of(problem, start, self.n_draws))

            choices = MaternChoices.of(self, targets.n_outputs, discrete)
            best, ascent = estimated(prepare, choices, targets, self.n_chains, rng)
            fitted = keep(self, best.training.encoding, best.search.finish(ascent, rng))
        self.trace_ = traces(fitted, ascent.trace)
        if (straight := gaussian._with_own_effects(source)).kinds != source.kinds:
            with our_threads():
                plain = straight.training()
        self._deferred = Deferred(gaussian, plain.encoding, plain.data, plain.values)

    def _fit_in_order(self, source: Source, form: Form, last: SingleField | None = None) -> None:
        noise_laws(self.noise, self.construction, source.targets.n_outputs)
        if self.construction in ("G1", "G3"):
            raise ValueError(
                f"Conditional outputs each have a noise of their own, but {self.construction} "
                "shares one. Use G2 or G4, or dependence='triangular'."
            )
        super()._fit_in_order(source, form, last)
        gaussian = self._gaussian_estimator().set_params(dependence=form.name)
        self._deferred = DeferredOutputs.of(gaussian, gaussian._with_own_effects(source))

    def _fit_counts(self, source: Source) -> None:
        super()._fit_counts(source)
        if self.family_ != "rounded":
            self._set_gaussian_noise()
        gaussian = self._gaussian_estimator()
        gaussian.dependence = self.dependence
        self._deferred = DeferredOutputs.of(gaussian, gaussian._with_own_effects(source))

    def _set_gaussian_noise(self) -> None:
        """The attributes of a fit without tails to estimate, whose one iterate is its last."""
        zeros, estimates = 0 * self._fitted.estimates["sigma"], self._fitted.estimates
        tails = {name: zeros + (np.inf if name.endswith("eta") else 0) for name in TAILS}
        self.__dict__.update({f"{name}_": x for name, x in tails.items()}, r_hat_=np.nan)
        last = tails | {x: estimates[x] for x in ("kappa", "sigma", "nugget_std", "intercept")}
        self.trace_ = {
            x: np.tile(y, (1, self.n_chains, *[1] * np.ndim(y))) for x, y in last.items()
        }
        del vars(self)["log_likelihood_"], vars(self)["aic_"]

    @cached_property
    def gaussian_(self) -> MaternSPDERegressor:
        check_is_fitted(self)
        with our_threads(), collecting():
            return _gaussian_fit(self._deferred)

    def __dir__(self) -> list[str]:
        """scikit-learn's own would read every attribute, and so fit `gaussian_`."""
        names = set(object.__dir__(self)) - ({"gaussian_"} - vars(self).keys())
        return [name for name in names if hasattr(self, name)]

    @property
    def bounds_(self) -> tuple[Any, Any]:
        fitted = single_field(self)
        low, high = (
            None if np.isinf(x).all() else float(x[0]) if fitted.y_is_1d else x.copy()
            for x in fitted.transform.bounds
        )
        return low, high

    def _shares_only_fields(self) -> bool:
        return super()._shares_only_fields() and self.construction in ("G2", "G4")

    def _keep_output(self, k: int, p: int) -> None:
        self.nu = share_of("nu", self.nu, k, p)
        self.noise = share_of("noise", self.noise, k, p)
        if are_given(self.bounds):
            self.bounds = tuple(given_bounds(self.bounds, p)[:, k])

    def _description(
        self, training: Training, choices: MaternChoices, discrete: Array
    ) -> TypeGField:
        """The field to fit. `discrete` outputs get normal noise, unless their tails are held."""
        laws = noise_laws(self.noise, self.construction, training.units.n_outputs)
        discrete = discrete & (not choices.plain) & ~choices.held.of(*TAILS)
        return TypeGField(
            **shared_fields(self, choices, training.units),
            nugget=training.nugget(self.nugget, "normal" if discrete.all() else self.nugget_noise),
            laws=tuple("normal" if tied and x == "nig" else x for x, tied in zip(laws, discrete)),
            construction=self.construction,
            shrinkage=self.shrinkage,
            discrete=tuple(np.flatnonzero(discrete).tolist()),
        )

    def _gaussian_estimator(self) -> MaternSPDERegressor:
        """One with the arguments and the columns of this one, as far as they apply."""
        gaussian = MaternSPDERegressor()
        shared = gaussian.get_params().keys() - {
            "max_iter",
            "tol",
            "warm_start",
            "warp",
            "local_scale",
        }
        shared |= {"n_features_in_", "feature_names_in_", "crs_", "_times", "_shared_anisotropy"}
        for name in shared & vars(self).keys():
            setattr(gaussian, name, getattr(self, name))
        given = self.effects.items() if isinstance(self.effects, Mapping) else ()
        gaussian.effects = {column: x for column, x in given if x == "category"} or "linear"
        gaussian.dependence = "diagonal" if self.dependence == "diagonal" else "triangular"
        gaussian.fixed = self.fixed and {
            name: value for name, value in self.fixed.items() if name not in OWN_PARAMETERS
        }
        return gaussian


def _gaussian_fit(deferred: AnyDeferred) -> MaternSPDERegressor:
    """Make the Gaussian fit that a type G model has put off."""
    gaussian = copy(deferred.estimator)
    if isinstance(deferred, DeferredEach):
        copies = [_gaussian_fit(one) for one in deferred.each]
        join_outputs(gaussian, copies, deferred.outputs, deferred.aliasing)
    elif isinstance(deferred, Deferred):
        encoded, problem = gaussian._piloted(deferred.encoded())
        keep(gaussian, encoded.encoding, solve(fit_matern, problem, quietly=True))
    elif gaussian.family != "normal":
        gaussian._fit_counts(deferred.source)
    else:
        form = Form(gaussian.dependence, "that of the type G model", True)
        gaussian._fit_in_order(deferred.source, form)
    return gaussian

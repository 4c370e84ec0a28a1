"""The type G Matérn-SPDE regressor."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from .._data.training import Training
from .._description.type_g import OWN_PARAMETERS, TypeGField, noise_laws
from .._fitted import fitted_model
from .._fitted.attributes import traces
from .._inference.gaussian.in_time import search_for
from .._inference.type_g.fit import fit_type_g
from .._mesh import Mesh
from .._model.dependence import DEPENDENCES
from .._model.noise import CONSTRUCTIONS
from .._runtime import our_threads, random_generator
from .._storage import state_of
from .arguments import Choices
from .docstrings import shared_docstring
from .many_outputs import many
from .matern_family import LinkAttributes, linked, shared_fields
from .matern_spde import MaternSPDERegressor
from .spatial import SpatialRegressor, keep, settings_of


@shared_docstring
class TypeGFieldRegressor(SpatialRegressor, LinkAttributes):
    """Kriging with a non-Gaussian Matérn field, for skewed data, sharp peaks and outliers.

    The field of `MaternSPDERegressor` is driven by the noise ``mu (v - h) + sqrt(v) z``, whose
    variance v is random. It is fitted by stochastic gradients, starting from the Gaussian fit.
    Predictions are mixtures of normals over draws of v. Where the data call for them, it also
    warps y, lets the variability change across the map, and treats ties at a bound as censored.

    Parameters
    ----------
    %(data)s
    %(setting)s
    %(mesh)s
    %(matern)s
    %(shape)s
    bounds : None, False or (low, high), default=None
        Values at or beyond a bound are censored there, as dry days, detection limits and capped
        prices are. Each bound is a number, None for no bound, or a list of those by output. The
        default finds a pile of ties at y's minimum or maximum, unless the model is pinned.
    dependence : {"triangular", "diagonal", "general"}, default="triangular"
        Whether the outputs' fields are correlated; "general" also estimates the rotation theta.
    noise : {"nig", "gal", "normal"} or a list of them, default="nig"
        The driving noise, for all outputs or for each: normal inverse Gaussian, generalised
        asymmetric Laplace, or Gaussian.
    construction : {"G1", "G2", "G3", "G4"}, default="G4"
        One v in all, one per output, one per node, or one per node and output. G1 and G2 need
        replicates.
    nugget_noise : {"nig", "normal"}, default="nig"
        The law of the measurement noise. "nig" is heavy-tailed and skewed.
    shrinkage : float, default=1.0
        The weight of a penalty towards the Gaussian model; 0 is plain maximum likelihood.
    %(nugget)s
    %(solver)s
    n_chains : int, default=1
        Independent runs of the optimiser, which must agree for the fit to have converged.
    n_draws : int, optional
        Draws of v kept for prediction. By default 100, falling to 40 for large meshes.
    max_iter : int, default=1000
        The most stochastic-gradient steps.
    tol : float, default=0.2
        Stop when the last quarter of the iterations gained less log-likelihood than this, and
        the chains agree as closely. The check begins at 100 iterations. An open model begins at
        30 to 50, and allows this much for every 200 values.
    %(run)s
    random_state : int, RandomState or Generator, optional
        Seeds the sampler. NumPy's global state is never used.

    Attributes
    ----------
    %(matern_attributes)s
    %(anisotropy_attributes)s
    %(shape_attributes)s
    %(time_attributes)s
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
        The plain Gaussian fit to the same data, with no warp, local scale or bounds. It is made
        when it is first read.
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

    _choices: ClassVar[Choices] = {"dependence": DEPENDENCES, "construction": CONSTRUCTIONS}
    _robust = True

    def __init__(
        self,
        *,
        coords: Any = None,
        replicate: int | str | None = None,
        time: int | str | None = None,
        domain: Any = None,
        geometry: str = "euclidean",
        fit_intercept: bool = True,
        mesh: str | int | Mesh = "auto",
        nu: Any = None,
        long_range: bool | str = "auto",
        anisotropy: bool | str = "auto",
        warp: str | bool | None = None,
        local_scale: str | bool | None = None,
        bounds: Any = None,
        dependence: str = "triangular",
        noise: Any = "nig",
        construction: str = "G4",
        nugget_noise: str = "nig",
        shrinkage: float = 1.0,
        nugget: str = "independent",
        fixed: Mapping[str, Any] | None = None,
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
        self.domain = domain
        self.geometry = geometry
        self.fit_intercept = fit_intercept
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
        self.solver = solver
        self.n_chains = n_chains
        self.n_draws = n_draws
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: ArrayLike, y_err: ArrayLike | None = None) -> Self:
        if many(y) and self._is_separable():
            return self._fit_separately(X, y, y_err)
        with self._training(X, y, y_err) as plain:
            gaussian = self._gaussian_estimator()
            field = self._description(plain)
            plain_problem = gaussian._problem(plain)
            training = linked(self, plain, plain_problem)
            fit = fit_type_g(
                training.problem(field, self.fixed, settings_of(self), self.mesh),
                training.problem(
                    field.gaussian(), gaussian.fixed, settings_of(gaussian), self.mesh
                ),
                self.n_chains,
                self.n_draws,
                random_generator(self.random_state),
            )
            fitted = keep(self, training.encoding, fit.solved)
        self.trace_ = traces(fitted, fit.trace)
        self._plain_ = gaussian, plain.encoding, plain_problem
        return self

    @cached_property
    def gaussian_(self) -> MaternSPDERegressor:
        check_is_fitted(self)
        gaussian, encoding, problem = self._plain_
        with our_threads():
            keep(gaussian, encoding, search_for(problem).solve(problem, quietly=True))
        return gaussian

    def __getstate__(self) -> dict[str, Any]:
        """With `gaussian_` as fitted, since a later release might fit it otherwise."""
        late = {"gaussian_": self.gaussian_} if "_plain_" in vars(self) else {}
        return state_of({name: x for name, x in vars(self).items() if name != "_plain_"} | late)

    @property
    def bounds_(self) -> tuple[Any, Any]:
        fitted = fitted_model(self)
        low, high = (
            None if np.isinf(x).all() else float(x[0]) if fitted.y_is_1d else x.copy()
            for x in fitted.link.bounds
        )
        return low, high

    def _is_separable(self) -> bool:
        """Whether the outputs share neither a field, nor a nugget, nor a mixing variable."""
        apart = self.dependence == "diagonal" and self.nugget == "independent"
        return apart and self.construction in ("G2", "G4")

    def _description(self, training: Training) -> TypeGField:
        return TypeGField(
            **shared_fields(self, training.units),
            nugget=training.nugget(self.nugget, self.nugget_noise),
            laws=noise_laws(self.noise, self.construction, training.units.n_outputs),
            construction=self.construction,
            shrinkage=self.shrinkage,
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
        for name in (shared | {"n_features_in_", "feature_names_in_", "crs_"}) & vars(self).keys():
            setattr(gaussian, name, getattr(self, name))
        gaussian.dependence = "diagonal" if self.dependence == "diagonal" else "triangular"
        gaussian.fixed = self.fixed and {
            name: value for name, value in self.fixed.items() if name not in OWN_PARAMETERS
        }
        return gaussian

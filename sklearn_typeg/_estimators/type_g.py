"""The type G Matérn-SPDE regressor."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from .._data.roles import Deferred, Rows
from .._data.targets import Targets, read_targets
from .._fitted.interface import single_field
from .._fitting.fit import search_and_fit
from .._mesh import Mesh
from .._model.dependence import DEPENDENCES
from .._model.noise import CONSTRUCTIONS
from .._model.units import TAILS
from .._warnings import collecting
from .arguments import Arguments, Choices
from .docstrings import shared_docstring
from .matern_family import MaternRegressor
from .matern_spde import MaternSPDERegressor
from .request import requested_matern
from .spatial import publish

_NOT_SHARED = {"max_iter", "tol", "warm_start", "warp", "local_scale"}
"""The arguments that `gaussian_` does not inherit, and leaves at its class's defaults."""
_OF_THE_COLUMNS = ("n_features_in_", "feature_names_in_", "crs_", "_times")
"""The attributes that say how X was read, which `gaussian_` copies."""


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
        asymmetric Laplace, or Gaussian. An output with many ties, such as small counts or classes,
        has no tails to estimate. It gets normal noise in place of "nig", in the nugget too, unless
        `specification` is given or `fixed` holds its mu or eta.
    construction : {"G1", "G2", "G3", "G4"}, default="G4"
        How the mixing variable v is shared. G1 has a single v, G2 one per output, G3 one per mesh
        node, and G4 one per node and output. G1 and G2 need replicates.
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
        Draws of v kept for prediction. By default 24 to 100: fewer on a large mesh, and where
        the draws vary little.
    max_iter : int, default=1000
        The most stochastic-gradient steps.
    tol : float, default=0.2
        Stop when the last quarter of the iterations gained less log-likelihood than this, and
        the chains agree as closely. The check begins at 20 to 50 iterations, and allows this much
        for every 200 values. Under a log or logit link the fit is by Newton's method, whose
        tolerance is ``tol / 200``.
    %(run)s
    random_state : int, RandomState or Generator, optional
        Seeds the sampler. NumPy's global state is never used.

    Attributes
    ----------
    %(specification_attribute)s
    %(matern_attributes)s
    %(anisotropy_attributes)s
    %(shape_attributes)s
    %(time_attributes)s
    %(family_attributes)s
    bounds_ : tuple
        The lower and the upper censoring bound, each None if there is none. For a 2-D y a bound is
        an array, which is infinite for an output that lacks that bound.
    mu_, eta_ : float or ndarray of shape (n_outputs,)
        The noise's skewness and tail parameters; a Gaussian output has 0 and infinity. One
        field's standard deviation is ``sigma_ * sqrt(1 + mu_**2 / eta_)``.
    nugget_mu_, nugget_eta_ : float or ndarray of shape (n_outputs,)
        The skewness and tail parameters of the measurement noise.
    %(attributes)s
    gaussian_ : MaternSPDERegressor
        A Gaussian field fitted to the same data under the same family, with straight slopes and no
        warp, local scale or censoring. It is fitted when the attribute is first read.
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
    _traits: ClassVar[Mapping[str, Any]] = {"sampled": True, "shrinks": True}
    _deferred: Deferred

    def __init__(
        self,
        *,
        coords: Any = None,
        replicate: int | str | None = None,
        time: int | str | None = None,
        period: Any = None,
        domain: Any = None,
        geometry: str = "euclidean",
        family: str | None = None,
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
        specification: Any = None,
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
        rows, targets = self._fit(X, partial(read_targets, y, y_err, censored=censored))
        self._deferred = Deferred.of(self._gaussian_arguments(rows, targets), rows, targets)
        return self

    @cached_property
    def gaussian_(self) -> MaternSPDERegressor:
        check_is_fitted(self)
        deferred, region = self._deferred, self._fitted.scope.region
        arguments = Arguments.of(deferred.arguments, {}, title=MaternSPDERegressor.__name__)
        arguments = replace(arguments, domain=region and region.geojson)
        with collecting():
            specification = requested_matern(arguments, deferred.rows, deferred.y)
            fitted = search_and_fit(specification, deferred.rows, deferred.y, arguments.settings)
        gaussian = MaternSPDERegressor(**deferred.arguments)
        gaussian.__dict__.update(
            {name: x for name, x in vars(self).items() if name in _OF_THE_COLUMNS}
        )
        publish(gaussian, fitted, arguments)
        return gaussian

    def __dir__(self) -> list[str]:
        """List the attributes without reading `gaussian_`.

        scikit-learn's `__dir__` reads every attribute, and so would run that fit.
        """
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

    def _gaussian_arguments(self, rows: Rows, y: Targets) -> dict[str, Any]:
        """The arguments of `gaussian_`, which are this estimator's as far as they apply."""
        with collecting():  # The fit has given any warnings.
            arguments, fitted = self._with_defaults(self._arguments(), rows, y), self._fitted
        shared = MaternSPDERegressor().get_params().keys() - _NOT_SHARED
        given = {name: getattr(arguments, name) for name in shared}
        chosen = fitted.models[0].family.name if arguments.is_contested else arguments.family
        given["family"] = chosen or "normal"
        given["effects"] = arguments.categories(rows) or "linear"
        given["specification"] = "plain" if arguments.is_plain else None
        if arguments.family_class.shares_samples:
            given["dependence"] = fitted.dependence.replace("general", "triangular")
        # With a given specification, held values are on the scale of its warp, so they are dropped.
        held = {} if arguments.given else arguments.fixed
        return given | {
            "fixed": {x: y for x, y in (held or {}).items() if x not in ("theta", *TAILS)} or None
        }

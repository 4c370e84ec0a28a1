"""The regressor for multivariate Matérn covariances."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

from numpy.typing import ArrayLike

from .._description.dense import with_nu
from .._description.multivariate import MultivariateField, model_name
from .._description.parts import Anisotropy
from .._inference.dense.search import fit_multivariate
from .._model.multivariate_matern import MODELS
from .arguments import Choices
from .choices import Held
from .docstrings import shared_docstring
from .many_outputs import many, share_of
from .spatial import SpatialRegressor, keep, settings_of


@shared_docstring
class MultivariateMaternRegressor(SpatialRegressor):
    """Cokriging with Matérn covariances and cross-covariances of any smoothness.

    These are the reference models of Gneiting, Kleiber and Schlather (2010). They use dense
    matrices, and refuse more than 5,000 values in a replicate. With ``geometry="lonlat"``,
    distances are chords.

    Parameters
    ----------
    %(data)s
    model : {"parsimonious", "independent", "shifted", "full"}, default="parsimonious"
        "parsimonious" has one kappa, and the mean of two outputs' nu between them. "shifted"
        also displaces each output from the first. "full", for two outputs, frees the
        cross-covariance's kappa and nu. The correlations always stay within what is valid.
    %(free_nu)s
    anisotropy : "auto" or bool, optional
        Let the range depend on the direction, by any ratio; beyond three coordinates, it is one
        range for each. "auto" does so if it improves the BIC. That is the default. A range
        in `fixed` rules it out.
    %(nugget)s
    %(newton)s
    %(dense_run)s
    %(no_randomness)s

    Attributes
    ----------
    kappa_, range_, sigma_, nu_ : float or ndarray of shape (n_outputs,)
        Each output's inverse scale, range ``sqrt(8 nu) / kappa``, standard deviation and
        smoothness.
    peak_correlation_ : ndarray of shape (n_outputs, n_outputs)
        The correlations at the lags where they are strongest. They differ from `correlation_`
        only in the shifted model.
    shift_ : ndarray of shape (n_outputs, n_coordinates)
        Shifted model only: output k at s is tied most closely to the first at ``s + shift_[k]``.
    cross_kappa_, cross_nu_ : float
        Full model only: the cross-covariance's inverse scale and smoothness.
    anisotropy_ : bool
        Whether the range depends on the direction.
    %(anisotropy_attributes)s
    %(attributes)s
    %(likelihood)s
    """

    _choices: ClassVar[Choices] = {"model": MODELS, "anisotropy": (None, "auto", True, False)}
    _any_dimension = True

    def __init__(
        self,
        *,
        coords: Any = None,
        replicate: int | str | None = None,
        geometry: str = "euclidean",
        fit_intercept: bool = True,
        model: str = "parsimonious",
        nu: Any = None,
        anisotropy: bool | str | None = None,
        nugget: str = "independent",
        fixed: Mapping[str, Any] | None = None,
        max_iter: int = 100,
        tol: float = 1e-3,
        warm_start: bool = False,
        n_jobs: int | None = None,
        verbose: int = 0,
        random_state: Any = None,
    ) -> None:
        self.coords = coords
        self.replicate = replicate
        self.geometry = geometry
        self.fit_intercept = fit_intercept
        self.model = model
        self.nu = nu
        self.anisotropy = anisotropy
        self.nugget = nugget
        self.fixed = fixed
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state

    def _keep_output(self, k: int, p: int) -> None:
        self.nu = share_of("nu", self.nu, k, p)

    def fit(self, X: ArrayLike, y: ArrayLike, y_err: ArrayLike | None = None) -> Self:
        if many(y) and self.model == self.nugget == "independent":
            return self._fit_separately(X, y, y_err)
        with self._training(X, y, y_err) as training:
            held = Held(self.fixed, training.units.n_outputs)
            wish = self.anisotropy
            anisotropy = held.anisotropy("auto") if wish is None else Anisotropy.asked(wish)
            field = MultivariateField(
                name=model_name(self.model, training.units.n_outputs),
                dimension=training.data.sites.points.shape[1],
                anisotropy=anisotropy,
                spherical=training.encoding.frame.spherical,
                latitude=training.latitude,
                nugget=training.nugget(self.nugget),
            )
            fixed = with_nu(self.fixed, self.nu, training.units.n_outputs)
            problem = training.problem(field, fixed, settings_of(self))
            keep(self, training.encoding, fit_multivariate(problem))
        return self

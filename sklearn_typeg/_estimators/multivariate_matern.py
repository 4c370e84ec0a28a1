"""The regressor for multivariate Matérn covariances."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

from .._data.roles import Rows
from .._data.targets import Targets
from .._model.held import Held
from .._specification import AnySpecification
from .._terms.anisotropy import Anisotropy
from .._terms.dense import with_nu
from .._terms.multivariate import MODELS, MultivariateField, model_name
from .arguments import Arguments, Choices
from .docstrings import shared_docstring
from .request import requested, requested_anisotropy
from .spatial import SpatialRegressor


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
        "parsimonious" has one kappa for all outputs, and each cross-covariance's nu is the mean of
        its two outputs' nu. "shifted" also displaces each output from the first. "full", for two
        outputs, frees the cross-covariance's kappa and nu. The correlations always stay within the
        bounds that keep the covariance valid.
    %(free_nu)s
    anisotropy : "auto" or bool, optional
        Let the range depend on the direction, by any ratio; beyond three coordinates, it is one
        range for each. "auto" does so if it improves the BIC. The default is "auto", but is False
        if `fixed` holds a range.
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
    _traits: ClassVar[Mapping[str, Any]] = {"any_dimension": True}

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

    def _specification(self, arguments: Arguments, rows: Rows, y: Targets) -> AnySpecification:
        unasked = requested_anisotropy("auto", Held(self.fixed or {}, y.n_outputs))
        field = MultivariateField(
            n_outputs=y.n_outputs,
            form=model_name(self.model, y.n_outputs),
            dimension=len(rows.roles.coords) + rows.spherical,
            anisotropy=unasked if self.anisotropy is None else Anisotropy.asked(self.anisotropy),
            spherical=rows.spherical,
        )
        return requested(
            replace(arguments, fixed=with_nu(self.fixed, self.nu, y.n_outputs)), rows, y, field
        )

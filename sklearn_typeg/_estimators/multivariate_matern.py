"""The regressor for multivariate Matérn covariances."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from .._inference.dense_search import DenseSearch
from .._inference.newton import Maximum
from .._model.dense import Covariance
from .._model.dependence import correlation_matrix
from .._model.multivariate_matern import MODELS, MultivariateMatern
from .._typing import Values
from .arguments import Choices, correlation_rho
from .dense_regressor import DenseRegressor
from .docstrings import shared_docstring
from .encoding import Encoding


@shared_docstring
class MultivariateMaternRegressor(DenseRegressor):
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
    %(attributes)s
    %(likelihood)s
    """

    _choices: ClassVar[Choices] = {"model": MODELS}

    def __init__(
        self,
        *,
        coords: Any = None,
        replicate: int | str | None = None,
        geometry: str = "euclidean",
        fit_intercept: bool = True,
        model: str = "parsimonious",
        nu: Any = None,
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
        self.nugget = nugget
        self.fixed = fixed
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state

    def _form(self, encoding: Encoding) -> dict[str, Any]:
        p, frame = encoding.n_outputs, encoding.frame
        if self.model == "full" and p > 2:
            raise ValueError(
                f"model='full' is for two outputs, but y has {p}. Use model='parsimonious'."
            )
        name = "independent" if p == 1 else self.model
        return {"name": name, "dimension": frame.dimension + frame.spherical, "correlation": None}

    def _own_units(self, encoding: Encoding, stored: dict[str, Any]) -> Values:
        p, frame = encoding.n_outputs, encoding.frame
        correlation = {"correlation": np.ones((p, p))}
        units: dict[str, Values] = {
            "independent": {},
            "parsimonious": correlation,
            "shifted": {
                "peak_correlation": np.ones((p, p)),
                "shift": np.full((p, frame.dimension), frame.length),
            },
            "full": correlation
            | {"cross_kappa": np.full(1, 1 / frame.length), "cross_nu": np.ones(1)},
        }
        return units[stored["name"]]

    def _as_parameters(self, values: Values, stored: dict[str, Any]) -> Values:
        if stored["name"] in ("parsimonious", "shifted") and "kappa" in values:
            given = values["kappa"][~np.isnan(values["kappa"])]
            if not np.allclose(given, given[:1], 1e-8, 0):
                raise ValueError(f"The {stored['name']} model has one kappa for all outputs.")
            values["kappa"] = np.append(given, np.nan)[:1]
        if "shift" in values:
            values["shift"] = (values["shift"][1:] - np.nan_to_num(values["shift"][0])).ravel()
        if "cross_nu" in values:
            excess = values.pop("cross_nu") - np.mean(values.get("nu", np.nan))
            if not excess[0] > -1e-9:
                raise ValueError(
                    "fixed['cross_nu'] needs nu given too, and must be at least its mean."
                )
            values["excess_nu"] = np.maximum(excess, 0)
        for name in {"correlation", "peak_correlation"} & values.keys():
            values["correlation"] = correlation_rho(name, values.pop(name))
        return values

    def _search(self, search: DenseSearch, stored: dict[str, Any]) -> tuple[Covariance, Maximum]:
        rho = search.settings.fixed.get("correlation", np.array([np.nan]))
        if not np.isnan(rho).any():
            stored["correlation"] = correlation_matrix(rho, search.data.n_outputs)
        return search.multivariate(stored["name"], stored["correlation"])

    def _covariance(self, stored: dict[str, Any]) -> Covariance:
        return MultivariateMatern(stored["dimension"], stored["correlation"], stored["latitude"])

    def _report(self, values: Values) -> Values:
        model, length = self._model, self._solution.encoding.frame.length
        assert isinstance(model, MultivariateMatern)
        report = super()._report(values) | {"peak_correlation": model.correlation(values)}
        if "shift" in values:
            report["shift"] = model.shifts(values) * length
        if "cross_kappa" in values:
            kappa, nu = model.scales(values)
            report |= {"cross_kappa": kappa[0, 1] / length, "cross_nu": nu[0, 1]}
        return report

    def _describe(self) -> list[str]:
        return [f"{self._solution.model['name']} Matérn model"]

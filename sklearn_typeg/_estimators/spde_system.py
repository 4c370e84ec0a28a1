"""The regressor for Gaussian systems of SPDEs."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from .._inference.data import Data
from .._inference.system_search import SystemSearch
from .._mesh import Elements, Mesh
from .._model.field import Field
from .._model.system_operator import SystemOperator, cross_cells, smoothness
from .._typing import Array, Values
from .arguments import Choices, broadcast, in_internal_units, with_kappa
from .docstrings import shared_docstring
from .encoding import Encoding
from .mesh_regressor import MeshRegressor, warn_about


@shared_docstring
class SPDESystemRegressor(MeshRegressor):
    """Cokriging with a Gaussian system of SPDEs that has a free operator in each cell.

    Row i of the system is ``sum_j b_ij (kappa_ij^2 - Laplacian)^(alpha_ij / 2) x_j = f_i``. The
    noises are independent, and solve ``(kappa_n^2 - Laplacian)^(order / 2) f_i = white noise``.

    Parameters
    ----------
    %(data)s
    %(mesh)s
    structure : {"triangular", "full"}, default="triangular"
        Whether the cells above the diagonal are zero. With white noise, data determine a full
        system's covariance but not its separate cells.
    cell_order : int or array-like of shape (n_outputs, n_outputs), default=2
        Each cell's alpha, 0 or 2.
    noise_order : int or array-like of shape (n_outputs,), default=0
        0 is white noise, and 1 to 4 are Matérn noises of rising smoothness.
    tie_noise : bool, default=True
        Whether each noise's scale is that of the diagonal cell in its row.
    %(nugget)s
    %(solver)s
    %(newton)s
    %(run)s
    %(no_randomness)s

    Attributes
    ----------
    b_, cell_kappa_ : ndarray of shape (n_outputs, n_outputs)
        Each cell's factor and scale. The scale is NaN in a cell that has none.
    kappa_, range_ : float or ndarray of shape (n_outputs,)
        The diagonal cells' scales, and the ranges they would give were the outputs independent.
    noise_kappa_ : float or ndarray of shape (n_outputs,)
        The noises' scales; NaN for white noise.
    sigma_ : float or ndarray of shape (n_outputs,)
        The standard deviations that the system implies.
    mesh_ : Mesh
        The mesh used.
    %(attributes)s
    %(likelihood)s
    """

    _choices: ClassVar[Choices] = {"structure": ("triangular", "full"), "tie_noise": (True, False)}

    def __init__(
        self,
        *,
        coords: Any = None,
        replicate: int | str | None = None,
        geometry: str = "euclidean",
        fit_intercept: bool = True,
        mesh: str | int | Mesh = "auto",
        structure: str = "triangular",
        cell_order: Any = 2,
        noise_order: Any = 0,
        tie_noise: bool = True,
        nugget: str = "independent",
        fixed: Mapping[str, Any] | None = None,
        solver: str = "auto",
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
        self.mesh = mesh
        self.structure = structure
        self.cell_order = cell_order
        self.noise_order = noise_order
        self.tie_noise = tie_noise
        self.nugget = nugget
        self.fixed = fixed
        self.solver = solver
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state

    def spectrum(self, wavenumbers: ArrayLike) -> Array:
        """The spectra and cross-spectra, which integrate over wave vectors to the covariance.

        Parameters
        ----------
        wavenumbers : array-like of shape (n,)
            Lengths of wave vectors, in radians per unit of distance.

        Returns
        -------
        ndarray of shape (n,) or (n, n_outputs, n_outputs)
        """
        check_is_fitted(self)
        encoding, field = self._solution.encoding, self._field_predictor.field
        length, k = encoding.frame.length, np.ravel(np.asarray(wavenumbers, dtype=float))
        density = field.model.operator.spectrum(field.values, field.noise_covariance)
        units = (
            np.outer(encoding.scale, encoding.scale)
            * (length / (2 * np.pi)) ** encoding.frame.dimension
        )
        spectra = density((k * length) ** 2) * units
        return spectra[:, 0, 0] if encoding.y_is_1d else spectra

    def _fit(self, encoding: Encoding, data: Data, warm: dict[str, Any]) -> None:
        stored = self._form(encoding)
        names = _units(encoding, stored).keys() - {"range"}
        start = _internal({k: v for k, v in warm.items() if k in names}, encoding, stored)
        fixed = _internal(self.fixed or {}, encoding, stored)
        if self.tie_noise and not np.isnan(fixed.get("noise_kappa", np.nan)).all():
            raise ValueError("fixed['noise_kappa'] needs tie_noise=False; or hold kappa instead.")
        with self._settings(encoding, data, fixed, start) as settings:
            form = stored["alpha"], stored["order"], stored["full"], bool(self.tie_noise)
            search = SystemSearch(data, *form, settings)
            fit = search.run()
            self._keep_gaussian(encoding, search, fit, stored)
        warn_about(search, fit)

    def _form(self, encoding: Encoding) -> dict[str, Any]:
        p, full = encoding.n_outputs, self.structure == "full"
        alpha = broadcast("cell_order", self.cell_order, (p, p))
        order = broadcast("noise_order", self.noise_order, (p,))
        if not np.isin(alpha, (0, 2)).all():
            raise ValueError(f"Each entry of cell_order must be 0 or 2; got {self.cell_order!r}.")
        if not np.isin(order, range(5)).all():
            raise ValueError(f"noise_order must be whole, from 0 to 4; got {self.noise_order!r}.")
        alpha = alpha if full else np.tril(alpha)
        # How fast each response falls with the wavenumber, in a system with arbitrary factors.
        b = (1 + np.eye(p)) * np.sqrt(np.arange(2, p * p + 2)).reshape(p, p)
        b = b if full else np.tril(b)
        low, high = (np.abs(np.linalg.inv(b * k**alpha) / k**order).max() for k in (100.0, 1000.0))
        if np.log10(low / high) < encoding.frame.dimension / 2 + 0.25:
            raise ValueError(
                "With these orders the field is too rough to have a variance. Use "
                "cell_order = 2 on the diagonal, or raise noise_order."
            )
        return {"alpha": alpha.astype(int), "order": order.astype(int), "full": full}

    def _operator(self, elements: Elements, stored: dict[str, Any]) -> SystemOperator:
        return SystemOperator(elements, stored["alpha"], stored["order"], stored["full"])

    def _report(self, values: Values) -> Values:
        encoding, stored = self._solution.encoding, self._solution.model
        model, units = self._field_predictor.field.model, _units(encoding, stored)
        assert isinstance(model.operator, SystemOperator)
        b, kappa = model.operator.cells(values)
        noise_kappa = np.where(stored["order"], values.get("noise_kappa", values["kappa"]), np.nan)
        origin = np.zeros((1, model.operator.mesh.points.shape[1]))
        per_output = {
            "kappa": values["kappa"] * units["kappa"],
            "range": np.sqrt(8 * _smoothness(encoding, stored)) / values["kappa"] * units["range"],
            "noise_kappa": noise_kappa * units["noise_kappa"],
            "sigma": np.sqrt(np.diag(Field(model, values).covariance(origin)[0])) * encoding.scale,
        }
        return {name: encoding.like_y(value, 0) for name, value in per_output.items()} | {
            "b": b * units["b"],
            "cell_kappa": np.where(stored["alpha"], kappa, np.nan) * units["cell_kappa"],
            "correlation": self._correlation(values),
        }

    def _describe(self) -> list[str]:
        stored = self._solution.model
        return [
            f"{'full' if stored['full'] else 'triangular'} system on a mesh of "
            f"{self.mesh_.n_nodes} nodes, noise of order {stored['order'].tolist()}"
        ]


def _smoothness(encoding: Encoding, stored: dict[str, Any]) -> Array:
    return smoothness(stored["alpha"], stored["order"], encoding.frame.dimension)


def _units(encoding: Encoding, stored: dict[str, Any]) -> Values:
    p, length = encoding.n_outputs, encoding.frame.length
    power = stored["alpha"] + stored["order"][:, None] - encoding.frame.dimension / 2
    return {
        "b": length**power / encoding.scale,
        "cell_kappa": np.full((p, p), 1 / length),
        "kappa": np.full(p, 1 / length),
        "noise_kappa": np.full(p, 1 / length),
        "range": np.full(p, length),
        "nugget_std": encoding.scale,
        "nugget_correlation": np.ones((p, p)),
    }


def _internal(given: Mapping[str, Any], encoding: Encoding, stored: dict[str, Any]) -> Values:
    values = in_internal_units(given, _units(encoding, stored))
    values = with_kappa(values, _smoothness(encoding, stored))
    cross = cross_cells(encoding.n_outputs, stored["full"])
    if "b" in values:
        b = values.pop("b")
        values |= {"b_own": np.diag(b), "b_cross": b[cross]}
        if (values["b_own"] <= 0).any():
            raise ValueError("The diagonal of fixed['b'] must be positive.")
    if "cell_kappa" in values:
        kappa = values.pop("cell_kappa")
        own = np.where(np.isnan(np.diag(kappa)), values.get("kappa", np.nan), np.diag(kappa))
        values |= {"kappa": own, "cross_kappa": kappa[cross]}
    return values

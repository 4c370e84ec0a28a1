"""The regressor for Gaussian systems of SPDEs."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from .._data.roles import Rows
from .._data.targets import Targets
from .._fitted.model import FittedModel
from .._mesh import Mesh
from .._specification import AnySpecification
from .._terms.system import SPDESystem, orders
from .._typing import Array
from .arguments import Arguments, Choices
from .docstrings import shared_docstring
from .request import requested
from .spatial import SpatialRegressor


@shared_docstring
class SPDESystemRegressor(SpatialRegressor):
    """Cokriging with a Gaussian system of SPDEs that has a free operator in each cell.

    Row i of the system is ``sum_j b_ij (kappa_ij^2 - Laplacian)^(alpha_ij / 2) x_j = f_i``. The
    noises are independent, and solve ``(kappa_n^2 - Laplacian)^(order / 2) f_i = white noise``.
    A *cell* is one entry (i, j) of this matrix of operators.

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
        Whether each noise's kappa is that of the diagonal cell in its row.
    %(nugget)s
    %(solver)s
    %(newton)s
    %(run)s
    %(no_randomness)s

    Attributes
    ----------
    b_, cell_kappa_ : ndarray of shape (n_outputs, n_outputs)
        Each cell's factor b and inverse scale kappa, which is NaN in a cell that has none.
    kappa_, range_ : float or ndarray of shape (n_outputs,)
        The diagonal cells' kappas, and the ranges they would give were the outputs independent.
    noise_kappa_ : float or ndarray of shape (n_outputs,)
        The noises' inverse scales; NaN for white noise.
    sigma_ : float or ndarray of shape (n_outputs,)
        The standard deviations that the system implies.
    mesh_ : Mesh
        The mesh used.
    %(attributes)s
    %(likelihood)s
    """

    _choices: ClassVar[Choices] = {"structure": ("triangular", "full"), "tie_noise": (True, False)}

    _fitted: FittedModel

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

    def _specification(self, arguments: Arguments, rows: Rows, y: Targets) -> AnySpecification:
        full, dimension = self.structure == "full", len(rows.roles.coords)
        alpha, order = orders(self.cell_order, self.noise_order, full, dimension, y.n_outputs)
        tied = bool(self.tie_noise)
        system = SPDESystem(alpha=alpha, order=order, dimension=dimension, full=full, tied=tied)
        return requested(arguments, rows, y, system)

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
        return self._fitted.spectrum(np.ravel(np.asarray(wavenumbers, dtype=float)))

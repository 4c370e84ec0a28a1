"""The Gaussian Matérn-SPDE regressor."""

from collections.abc import Mapping
from typing import Any, ClassVar

from .._mesh import Mesh
from .arguments import Choices
from .docstrings import shared_docstring
from .matern_family import MaternRegressor


@shared_docstring
class MaternSPDERegressor(MaternRegressor):
    """Kriging with a Gaussian Matérn field on a mesh, fitted by exact maximum likelihood.

    The field solves ``(kappa^2 - Laplacian)^(alpha / 2) x = white noise``, which makes its
    precision sparse: a hundred thousand points take well under a minute.

    Parameters
    ----------
    %(data)s
    %(setting)s
    %(family)s
    %(effects)s
    %(mesh)s
    %(matern)s
    %(shape)s
    dependence : {None, "conditional", "triangular", "diagonal"}
        %(dependence)s
    %(nugget)s
    %(specification)s
    %(solver)s
    %(newton)s
    %(run)s
    %(no_randomness)s

    Attributes
    ----------
    %(specification_attribute)s
    %(matern_attributes)s
    %(anisotropy_attributes)s
    %(shape_attributes)s
    %(time_attributes)s
    %(family_attributes)s
    %(attributes)s
    %(likelihood)s

    Examples
    --------
    >>> from sklearn_typeg.datasets import load_pacific_northwest
    >>> X, y = load_pacific_northwest(return_X_y=True)
    >>> mean, std = MaternSPDERegressor().fit(X, y).predict(X[:5], return_std=True)
    >>> std.shape
    (5, 2)
    """

    _choices: ClassVar[Choices] = {"dependence": (None, "conditional", "diagonal", "triangular")}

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
        effects: Any = "linear",
        mesh: str | int | Mesh = "auto",
        nu: Any = None,
        long_range: bool | str = "auto",
        anisotropy: bool | str = "auto",
        warp: str | bool | None = False,
        local_scale: str | bool | None = False,
        dependence: str | None = None,
        nugget: str = "independent",
        fixed: Mapping[str, Any] | None = None,
        specification: Any = None,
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
        self.dependence = dependence
        self.nugget = nugget
        self.fixed = fixed
        self.specification = specification
        self.solver = solver
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state

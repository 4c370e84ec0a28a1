"""The Gaussian Matérn-SPDE regressor."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self

from numpy.typing import ArrayLike

from .._data.training import AnyEncoded, Encoded, Source, Training
from .._description.matern import MaternField
from .._inference.gaussian.search import fit_matern, solve
from .._inference.problem import Problem
from .._mesh import Mesh
from .._typing import Array
from .._warnings import collecting
from .arguments import Choices
from .choices import MaternChoices, bounds_for
from .docstrings import shared_docstring
from .many_outputs import share_of
from .matern_family import MaternRegressor, shared_fields
from .piloting import after_pilot
from .spatial import fitting, keep, settings_of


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
        family: str = "normal",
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
        specification: str | None = None,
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

    def fit(self, X: ArrayLike, y: ArrayLike, y_err: ArrayLike | None = None) -> Self:
        return self._fit(X, y, y_err, None)

    def _fit_jointly(self, source: Source) -> None:
        with fitting(source) as training:
            training, problem = self._piloted(training)
            keep(self, training.encoding, solve(fit_matern, problem))

    def _pilot(self, X: Any, y: Array) -> tuple[Training, Problem[MaternField]]:
        """Only what is settled before there is a mesh, and without any warning."""
        with collecting(), self._training(X, y, None) as training:
            return self._piloted(training)

    def _piloted(self, encoded: AnyEncoded) -> tuple[AnyEncoded, Problem[MaternField]]:
        choices = MaternChoices.of(self, encoded.units.n_outputs)
        return after_pilot(
            encoded,
            self._problem,
            choices.warps,
            bounds_for(self, encoded.targets),
            period=self.period,
            seeks_cycles=choices.seeks_cycles,
        )

    def _problem(self, training: Encoded) -> Problem[MaternField]:
        shared = shared_fields(
            self, MaternChoices.of(self, training.units.n_outputs), training.units
        )
        field = MaternField(**shared, nugget=training.nugget(self.nugget))
        return training.problem(field, self.fixed, settings_of(self), self.mesh)

    def _with_own_effects(self, source: Source) -> Source:
        """The source of a type G fit, as this estimator would have read it."""
        return replace(source, kinds=self._effect_kinds(source.table, source.roles, source.held))

    def _keep_output(self, k: int, p: int) -> None:
        self.nu = share_of("nu", self.nu, k, p)

    def _gaussian_estimator(self) -> Self:
        return self

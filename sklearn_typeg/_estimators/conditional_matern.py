"""The regressor for outputs conditioned on one another."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

from .._data.roles import Rows
from .._data.targets import Targets
from .._mesh import Mesh
from .._specification import AnySpecification
from .._terms.conditional import INTERACTIONS, ConditionalField, edges_of
from .._terms.dense import with_nu
from .arguments import Arguments, Choices
from .docstrings import shared_docstring
from .request import requested
from .spatial import SpatialRegressor


@shared_docstring
class ConditionalMaternRegressor(SpatialRegressor):
    """Cokriging in which each output is a smoothed copy of its parents plus its own Matérn field.

    Output q at s is ``sum_r integral b_qr(v - s) x_r(v) dv + e_q(s)`` (Cressie and Zammit-Mangion
    2016), which allows asymmetric cross-covariances. It uses dense matrices, and refuses more
    than 5,000 values in a replicate. With ``geometry="lonlat"``, distances are chords.

    Parameters
    ----------
    %(data)s
    interaction : {"pointwise", "none", "bisquare", "shifted_bisquare"}, default="pointwise"
        The interaction function b. "pointwise" is a point mass and "none" is zero.
        "shifted_bisquare" is ``amplitude (1 - |lag - shift|^2 / radius^2)^2``, and "bisquare" is
        the same without a shift.
    parents : dict, optional
        Maps an output to a list of its parents, by position or by name; outputs left out have
        none. By default, all earlier outputs are parents.
    mesh : "auto", int or Mesh, default="auto"
        The mesh on which bisquare functions are integrated, or its size, up to 6,000 nodes.
    %(free_nu)s
    %(nugget)s
    %(newton)s
    %(dense_run)s
    %(no_randomness)s

    Attributes
    ----------
    kappa_, range_, sigma_, nu_ : float or ndarray of shape (n_outputs,)
        The inverse scale, range, standard deviation and smoothness of each output's own field.
    amplitude_ : ndarray of shape (n_outputs, n_outputs)
        The size of b, by child and then parent.
    radius_, shift_ : ndarray of shape (n_outputs, n_outputs) and with n_coordinates added
        The radius and the shift of b, by child and then parent, for bisquare functions only. They
        are NaN where one output is not a parent of the other.
    mesh_ : Mesh or None
        The mesh used, if any.
    %(attributes)s
    %(likelihood)s
    """

    _choices: ClassVar[Choices] = {"interaction": INTERACTIONS}

    def __init__(
        self,
        *,
        coords: Any = None,
        replicate: int | str | None = None,
        geometry: str = "euclidean",
        fit_intercept: bool = True,
        interaction: str = "pointwise",
        parents: Mapping[Any, Any] | None = None,
        mesh: str | int | Mesh = "auto",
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
        self.interaction = interaction
        self.parents = parents
        self.mesh = mesh
        self.nu = nu
        self.nugget = nugget
        self.fixed = fixed
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state

    def _specification(self, arguments: Arguments, rows: Rows, y: Targets) -> AnySpecification:
        edges = edges_of(self.parents, y.names, y.n_outputs)
        field = ConditionalField(
            n_outputs=y.n_outputs,
            interaction=self.interaction,
            edges=edges[:0] if self.interaction == "none" else edges,
        )
        return requested(
            replace(arguments, fixed=with_nu(self.fixed, self.nu, y.n_outputs)), rows, y, field
        )

"""The regressor for outputs conditioned on one another."""

from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np

from .._inference.data import Data
from .._inference.dense_search import DenseSearch
from .._inference.newton import Maximum
from .._mesh import Mesh, Triangulation, to_user
from .._model.conditional import INTERACTIONS, Conditional
from .._model.dense import Covariance
from .._typing import Array, Values
from .arguments import Choices
from .dense_regressor import DenseRegressor
from .docstrings import shared_docstring
from .encoding import Encoding
from .mesh_regressor import internal_mesh, stored_mesh

MAX_NODES = 6000
_PER_EDGE = {"amplitude": 0.0, "radius": np.nan, "shift": np.nan}
"""The parameters of a link, and what their matrices hold where there is none."""


@shared_docstring
class ConditionalMaternRegressor(DenseRegressor):
    """Cokriging in which each output is a smoothed copy of its parents plus its own Matérn field.

    Output q at s is ``sum_r integral b_qr(v - s) x_r(v) dv + e_q(s)`` (Cressie and Zammit-Mangion
    2016), which allows asymmetric cross-covariances. It uses dense matrices, and refuses more
    than 5,000 values in a replicate. With ``geometry="lonlat"``, distances are chords.

    Parameters
    ----------
    %(data)s
    interaction : {"pointwise", "none", "bisquare", "shifted_bisquare"}, default="pointwise"
        The function b: a point mass, zero, ``amplitude (1 - |lag - shift|^2 / radius^2)^2`` with
        no shift, or that with one.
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
        For bisquare functions only; NaN where there is no link.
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

    def _form(self, encoding: Encoding) -> dict[str, Any]:
        edges = _edges(self.parents, encoding.outputs, encoding.n_outputs)
        edges = edges[:0] if self.interaction == "none" else edges
        return {"interaction": self.interaction, "edges": edges, "n_outputs": encoding.n_outputs}

    def _for_unnamed_outputs(self, names: list[Any]) -> Self:
        if self.parents is not None and names:
            edges = _edges(self.parents, list(map(str, names)), len(names))
            self.parents = {k: edges[edges[:, 0] == k, 1].tolist() for k in range(len(names))}
        return self

    def _meshing(self, encoding: Encoding, data: Data) -> dict[str, Any]:
        size = self.mesh.n_nodes if isinstance(self.mesh, Mesh) else self.mesh
        if isinstance(size, Integral) and int(size) > MAX_NODES:
            raise ValueError(
                f"A mesh of {size:,} nodes is beyond the limit of {MAX_NODES:,} for this dense "
                "model. Use fewer nodes, or mesh='auto'."
            )
        return {"mesh": internal_mesh(self.mesh, encoding, data)}

    def _own_units(self, encoding: Encoding, stored: dict[str, Any]) -> Values:
        p, frame = encoding.n_outputs, encoding.frame
        ratio = np.outer(encoding.scale, 1 / encoding.scale)
        if "bisquare" not in stored["interaction"]:
            return {"amplitude": ratio}
        units = {"amplitude": ratio / frame.length**frame.dimension}
        units["radius"] = np.full((p, p), frame.length)
        if stored["interaction"] == "shifted_bisquare":
            units["shift"] = np.full((p, p, frame.dimension), frame.length)
        return units

    def _as_parameters(self, values: Values, stored: dict[str, Any]) -> Values:
        edges = tuple(stored["edges"].T)
        return values | {name: values[name][edges].ravel() for name in _PER_EDGE.keys() & values}

    def _search(self, search: DenseSearch, stored: dict[str, Any]) -> tuple[Covariance, Maximum]:
        model, maximum = search.conditional(self.interaction, stored["edges"])
        stored["mesh"] = model.mesh and stored_mesh(model.mesh)
        return model, maximum

    def _fit(self, encoding: Encoding, data: Data, warm: dict[str, Any]) -> None:
        super()._fit(encoding, data, warm)
        mesh = self._solution.model["mesh"]
        self.mesh_ = mesh and to_user(Triangulation(**mesh), encoding.frame)

    def _covariance(self, stored: dict[str, Any]) -> Covariance:
        mesh = stored["mesh"] and Triangulation(**stored["mesh"])
        return Conditional(stored["n_outputs"], stored["edges"], mesh, stored["latitude"])

    def _report(self, values: Values) -> Values:
        stored, report = self._solution.model, super()._report(values)
        edges = tuple(stored["edges"].T)
        for name, unit in self._own_units(self._solution.encoding, stored).items():
            report[name] = np.full(unit.shape, _PER_EDGE[name])
            own = values.get(name, np.zeros(0)).reshape(unit[edges].shape)
            report[name][edges] = own * unit[edges]
        return report

    def _describe(self) -> list[str]:
        stored = self._solution.model
        links = ", ".join(f"{parent} -> {child}" for child, parent in stored["edges"])
        return [f"{stored['interaction']} interaction; links: {links or 'none'}"]


def _edges(parents: Mapping[Any, Any] | None, names: list[str], p: int) -> Array:
    """Rows (child, parent), with an output's own parents before its children."""

    def position(output: Any) -> int:
        if isinstance(output, str) and output in names:
            return names.index(output)
        if isinstance(output, Integral) and 0 <= int(output) < p:
            return int(output)
        raise ValueError(
            f"parents refers to output {output!r}, but the outputs are {names or list(range(p))}."
        )

    if not isinstance(parents, Mapping | None):
        raise ValueError(f"parents must be a dict such as {{1: [0]}}; got {parents!r}.")
    graph: dict[int, set[int]] = {k: set(range(k) if parents is None else ()) for k in range(p)}
    for child, own in (parents or {}).items():
        graph[position(child)].update(map(position, [own] if np.isscalar(own) else own))
    try:
        order = list(TopologicalSorter(graph).static_order())
    except CycleError as error:
        cycle = " -> ".join(map(str, error.args[1]))
        raise ValueError(f"parents has a cycle, {cycle}. Remove one of its links.") from None
    return np.array([(k, parent) for k in order for parent in sorted(graph[k])], int).reshape(-1, 2)

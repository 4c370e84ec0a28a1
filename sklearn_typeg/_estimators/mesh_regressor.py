"""What the estimators of fields on a mesh share."""

import warnings
from abc import abstractmethod
from typing import Any

import numpy as np

from .._inference.data import Data
from .._inference.field_predictor import FieldPredictor
from .._inference.posterior import Mixing
from .._inference.predictor import Predictor
from .._inference.search import Fit, Search
from .._inference.widened import Widened
from .._mesh import Elements, Mesh, Triangulation, check_node_count, to_user
from .._model.field import Field, FieldModel
from .._model.noise import DrivingNoise
from .._model.nugget import Nugget
from .._model.operator import Operator
from .._typing import Array, Values
from .base import SpatialRegressor, warn_of_no_structure
from .encoding import Encoding


class MeshRegressor(SpatialRegressor):
    mesh: str | int | Mesh
    solver: str

    @abstractmethod
    def _operator(self, elements: Elements, stored: dict[str, Any]) -> Operator:
        """Rebuild the operator from a stored model."""

    def _meshing(self, encoding: Encoding, data: Data) -> dict[str, Any]:
        return {"mesh": internal_mesh(self.mesh, encoding, data), "solver": self.solver}

    def _keep_gaussian(
        self, encoding: Encoding, search: Search, fit: Fit, stored: dict[str, Any]
    ) -> None:
        field = Field(fit.model, fit.values)
        predictor = FieldPredictor(field, search.data, fit.maximum.beta, None, fit.replicates)
        predictor.tables(search.settings.mapper)
        stored = stored | stored_model(fit.model)
        self._keep_maximum(encoding, search.data, stored, fit.maximum, predictor)
        self._keep_mesh(encoding, fit.model)

    def _keep_mesh(self, encoding: Encoding, model: FieldModel) -> None:
        given = self.mesh if isinstance(self.mesh, Mesh) else None
        self.mesh_ = given or to_user(model.operator.mesh, encoding.frame)

    def _rebuild(self) -> Predictor:
        return self._rebuild_field()

    def _rebuild_field(self) -> FieldPredictor:
        solution, stored = self._solution, self._solution.model
        operator, p = self._operator(elements_of(stored["mesh"]), stored), solution.data.n_outputs
        model = FieldModel(
            operator,
            DrivingNoise(
                operator, stored.get("laws", ["normal"] * p), stored.get("construction", "G4")
            ),
            Nugget(p, stored["correlated"], stored["heavy_tailed"]),
        )
        draws = [Mixing(**one) for one in stored["draws"]] if "draws" in stored else None
        return FieldPredictor(Field(model, solution.values), solution.data, solution.beta, draws)

    @property
    def _field_predictor(self) -> FieldPredictor:
        predictor = self._predictor
        predictor = predictor.inner if isinstance(predictor, Widened) else predictor
        assert isinstance(predictor, FieldPredictor)
        return predictor

    def _correlation(self, values: Values) -> Array:
        model = self._field_predictor.field.model
        origin = np.zeros((1, model.operator.mesh.points.shape[1]))
        covariance = Field(model, values).covariance(origin)[0]
        return covariance / np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))


def stored_model(model: FieldModel) -> dict[str, Any]:
    return {
        "mesh": stored_mesh(model.operator.mesh),
        "correlated": model.nugget.correlated,
        "heavy_tailed": model.nugget.heavy_tailed,
    }


def stored_mesh(mesh: Triangulation) -> dict[str, Array]:
    return {"points": mesh.points, "cells": mesh.cells}


def elements_of(stored: dict[str, Array]) -> Elements:
    return Elements(Triangulation(**stored))


def internal_mesh(mesh: Any, encoding: Encoding, data: Data) -> Triangulation | int | None:
    """The `mesh` argument as a mesh in internal coordinates, a node count, or None for "auto"."""
    frame = encoding.frame
    if isinstance(mesh, str) and mesh == "auto":
        return None
    if not isinstance(mesh, Mesh):
        check_node_count(mesh, frame.dimension, data.n_outputs)
        return int(mesh)
    check_node_count(mesh.n_nodes, frame.dimension, data.n_outputs)
    if mesh.nodes.shape[1] != frame.dimension:
        raise ValueError(
            f"The mesh has {mesh.nodes.shape[1]} coordinate(s) but the data have "
            f"{frame.dimension}. Name the coordinate columns with `coords`."
        )
    if mesh.geometry == "lonlat" and not frame.spherical:
        raise ValueError("The mesh lies on the sphere. Give the estimator geometry='lonlat' too.")
    internal = Triangulation(frame.inward(mesh.nodes), mesh.cells)
    inside = internal.locate(data.sites.points[data.measured_rows]).inside
    if not inside.all():
        raise ValueError(
            f"{(~inside).sum()} of the {len(inside)} sites lie outside the mesh. Extend the mesh, "
            "check its units, or use mesh='auto'."
        )
    return internal


def warn_about(search: Search, fit: Fit) -> None:
    if not fit.structured:
        warn_of_no_structure()
    if search.unresolved(fit):
        warnings.warn(
            "The mesh is too coarse for the fitted range, which biases the estimates. Use more "
            "nodes, or mesh='auto'.",
            stacklevel=4,
        )

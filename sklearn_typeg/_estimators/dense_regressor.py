"""What the covariance-based estimators share."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._inference.data import Data
from .._inference.dense import MAX_VALUES, DensePredictor, lagged_covariance
from .._inference.dense_search import LARGEST_NU, DenseSearch
from .._inference.newton import Maximum
from .._model.dense import Covariance, shifting_latitude
from .._typing import Values
from .arguments import broadcast, in_internal_units, with_kappa
from .base import SpatialRegressor, warn_of_no_structure
from .encoding import Encoding


class DenseRegressor(SpatialRegressor):
    nu: Any

    @abstractmethod
    def _form(self, encoding: Encoding) -> dict[str, Any]:
        """The model's structure, as plain data."""

    @abstractmethod
    def _own_units(self, encoding: Encoding, stored: dict[str, Any]) -> Values:
        """The user's value of one internal unit of the parameters that only this model has."""

    @abstractmethod
    def _as_parameters(self, values: Values, stored: dict[str, Any]) -> Values:
        """Rearrange values shaped like the attributes into the model's vectors."""

    @abstractmethod
    def _search(self, search: DenseSearch, stored: dict[str, Any]) -> tuple[Covariance, Maximum]:
        """Fit, adding to `stored` whatever else `_covariance` will need."""

    @abstractmethod
    def _covariance(self, stored: dict[str, Any]) -> Covariance: ...

    def _fit(self, encoding: Encoding, data: Data, warm: dict[str, Any]) -> None:
        largest = int(np.bincount(data.sites.replicate, data.observed.sum(axis=1)).max())
        rows = int(np.bincount(data.sites.replicate, data.measured_rows).max())
        if largest > MAX_VALUES or rows * data.n_outputs > 2 * MAX_VALUES:
            raise ValueError(
                f"{largest:,} values in {rows:,} rows are beyond the limit of {MAX_VALUES:,} "
                f"values in a replicate for {type(self).__name__}, whose cost is cubic. Use "
                "MaternSPDERegressor or SPDESystemRegressor, or wrap it in MovingWindowRegressor."
            )
        stored = self._form(encoding)
        stored["latitude"] = shifting_latitude(encoding.frame, data.sites.points)
        names = self._units(encoding, stored).keys() - {"range", "correlation"}
        start = self._internal({k: v for k, v in warm.items() if k in names}, encoding, stored)
        if self.nu is not None and "nu" in (self.fixed or {}):
            raise ValueError("nu is given twice, as an argument and in fixed. Drop one.")
        given = dict(self.fixed or {}) | ({} if self.nu is None else {"nu": self.nu})
        fixed = self._internal(given, encoding, stored, strict=True)
        with self._settings(encoding, data, fixed, start) as settings:
            search = DenseSearch(data, settings, stored["latitude"])
            model, maximum = self._search(search, stored)
            maximum, structured = search.finish(model, maximum)
        spherical = encoding.frame.spherical
        predictor = DensePredictor(model, maximum.values, data, maximum.beta, spherical)
        self._keep_maximum(encoding, data, stored, maximum, predictor)
        if not structured:
            warn_of_no_structure()

    def _units(self, encoding: Encoding, stored: dict[str, Any]) -> Values:
        p, length = encoding.n_outputs, encoding.frame.length
        return self._own_units(encoding, stored) | {
            "kappa": np.full(p, 1 / length),
            "range": np.full(p, length),
            "sigma": encoding.scale,
            "nu": np.ones(p),
            "nugget_std": encoding.scale,
            "nugget_correlation": np.ones((p, p)),
        }

    def _internal(
        self,
        given: Mapping[str, Any],
        encoding: Encoding,
        stored: dict[str, Any],
        strict: bool = False,
    ) -> Values:
        nu = broadcast("nu", given.get("nu", np.nan), (encoding.n_outputs,))
        if strict and ((nu <= 0) | (nu > LARGEST_NU * 1.001)).any():
            raise ValueError(
                f"nu must be positive and at most {LARGEST_NU:g}; got {given['nu']!r}."
            )
        values = in_internal_units(given, self._units(encoding, stored))
        if (np.isnan(nu) & ~np.isnan(values.get("range", np.nan))).any():
            raise ValueError("fixed['range'] needs nu to be given too; or hold kappa instead.")
        return self._as_parameters(with_kappa(values, nu), stored)

    def _rebuild(self) -> DensePredictor:
        solution = self._solution
        model, spherical = self._covariance(solution.model), solution.encoding.frame.spherical
        return DensePredictor(model, solution.values, solution.data, solution.beta, spherical)

    @property
    def _model(self) -> Covariance:
        assert isinstance(self._predictor, DensePredictor)
        return self._predictor.model

    def _report(self, values: Values) -> Values:
        encoding = self._solution.encoding
        frame, kappa = encoding.frame, np.broadcast_to(values["kappa"], values["nu"].shape)
        per_output = {
            "kappa": kappa / frame.length,
            "range": np.sqrt(8 * values["nu"]) / kappa * frame.length,
            "sigma": values["sigma"] * encoding.scale,
            "nu": values["nu"],
        }
        lag = np.zeros((1, frame.dimension))
        covariance = lagged_covariance(self._model, values, lag, frame.spherical)[0]
        std = np.sqrt(np.diag(covariance))
        report = {name: encoding.like_y(value, 0) for name, value in per_output.items()}
        return report | {"correlation": covariance / np.outer(std, std)}

"""What the Gaussian and the type G Matérn estimators share: parameters, units and operator."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._inference.data import Data
from .._inference.search import MaternSearch, Settings
from .._mesh import Elements
from .._model import anisotropy
from .._model.long_range import LongRangeOperator
from .._model.matern_operator import MaternOperator
from .._model.operator import Operator
from .._typing import Array, Values
from .arguments import broadcast, in_internal_units, refuse_unless_zero, with_kappa
from .encoding import Encoding
from .mesh_regressor import MeshRegressor, elements_of, stored_mesh

_PER_PAIR = ("rho", "theta", "long_rho")


class MaternFamily(MeshRegressor):
    nu: Any
    dependence: str
    long_range: bool | str
    anisotropy: bool | str

    def _units(self, encoding: Encoding) -> Values:
        """The user's value of one internal unit of each parameter."""
        p = encoding.n_outputs
        inverse, pairs = np.full(p, 1 / encoding.frame.length), np.ones(p * (p - 1) // 2)
        return {
            "kappa": inverse,
            "sigma": encoding.scale,
            "rho": pairs,
            "theta": pairs,
            "long_kappa": inverse,
            "long_sigma": encoding.scale,
            "long_rho": pairs,
            "nugget_std": encoding.scale,
        }

    def _internal(self, given: Mapping[str, Any], encoding: Encoding, nu: Array) -> Values:
        """Parameters given by attribute name, as the model holds them."""
        p, one = encoding.n_outputs, np.ones(())
        others = {
            "range": np.full(p, encoding.frame.length),
            "anisotropy_ratio": one,
            "anisotropy_angle": one,
            "nugget_correlation": np.ones((p, p)),
        }
        return with_anisotropy(
            with_kappa(in_internal_units(given, self._units(encoding) | others), nu)
        )

    def _alpha(self, encoding: Encoding) -> Array:
        half = encoding.frame.dimension / 2
        nu = broadcast("nu", 2 - half if self.nu is None else self.nu, (encoding.n_outputs,))
        if not np.isin(nu + half, (2, 4)).all():
            raise ValueError(
                f"With {encoding.frame.dimension} coordinate(s), nu must be {2 - half:g} or "
                f"{4 - half:g}; got {self.nu!r}. MultivariateMaternRegressor takes any nu."
            )
        return (nu + half).astype(int)

    def _start_and_fixed(self, encoding: Encoding, warm: dict[str, Any]) -> tuple[Values, Values]:
        nu = self._alpha(encoding) - encoding.frame.dimension / 2
        fixed = self._internal(self.fixed or {}, encoding, nu)
        if self.dependence == "diagonal":
            refuse_unless_zero(fixed, "rho", "Use dependence='triangular' for rho.")
        if self.dependence != "general":
            refuse_unless_zero(fixed, "theta", "theta needs a type G field, dependence='general'.")
        if self.anisotropy is False:
            refuse_unless_zero(fixed, "anisotropy", "Use anisotropy=True.")
        for name in ("long_sigma", "long_kappa") if self.long_range is False else ():
            refuse_unless_zero(fixed, name, "Use long_range=True.")
        names = {
            *self._units(encoding),
            "anisotropy_ratio",
            "anisotropy_angle",
            "nugget_correlation",
        }
        start = self._internal({k: v for k, v in warm.items() if k in names}, encoding, nu)
        return start, fixed

    def _search(self, encoding: Encoding, data: Data, settings: Settings) -> MaternSearch:
        anisotropy_, long_range = (
            wish if isinstance(wish, str) else bool(wish)
            for wish in (self.anisotropy, self.long_range)
        )
        if "anisotropy" in settings.fixed:
            anisotropy_ = bool(settings.fixed["anisotropy"].any())
        if any(
            not np.isnan(settings.fixed.get(name, np.nan)).all()
            for name in ("long_sigma", "long_kappa")
        ):
            long_range = True
        alpha = self._alpha(encoding)
        return MaternSearch(data, alpha, self.dependence, anisotropy_, long_range, settings)

    def _stored_operator(self, encoding: Encoding, operator: Operator) -> dict[str, Any]:
        stored = {"alpha": self._alpha(encoding), "dependence": self.dependence}
        stored["wishes"] = {"long_range": str(self.long_range), "anisotropy": str(self.anisotropy)}
        if isinstance(operator, LongRangeOperator):
            stored["coarse_mesh"] = stored_mesh(operator.coarse.elements.mesh)
        return stored

    def _operator(self, elements: Elements, stored: dict[str, Any]) -> Operator:
        form = stored["alpha"], stored["dependence"]
        if "coarse_mesh" in stored:
            return LongRangeOperator(elements, elements_of(stored["coarse_mesh"]), *form)
        return MaternOperator(elements, *form)

    def _keep_choices(self) -> None:
        values = self._solution.values
        self.long_range_ = "long_sigma" in values
        self.anisotropy_ = bool(values["anisotropy"].any())

    def _scaled(self, values: Values) -> Values:
        """Those parameters that differ from the user's by a factor only."""
        encoding, scaled = self._solution.encoding, {}
        for name, unit in self._units(encoding).items():
            if name in values:
                value = values[name] * unit
                scaled[name] = value if name in _PER_PAIR else encoding.like_y(value, -1)
        return scaled

    def _report(self, values: Values) -> Values:
        encoding = self._solution.encoding
        report = self._scaled({"theta": 0 * values["rho"]} | values)
        nu = self._solution.model["alpha"] - encoding.frame.dimension / 2
        ratio, angle = anisotropy.ratio_and_angle(values["anisotropy"])
        return report | {
            "range": encoding.like_y(np.sqrt(8 * nu), 0) / report["kappa"],
            "correlation": self._correlation(values),
            "anisotropy_ratio": np.array(ratio)[()],
            "anisotropy_angle": np.array(angle)[()],
        }

    def _describe(self) -> list[str]:
        stored = self._solution.model
        lines = [f"mesh of {self.mesh_.n_nodes} nodes, {stored['dependence']} dependence"]
        for name, wish in stored["wishes"].items():
            how = "chosen by BIC" if wish == "auto" else "as requested"
            lines.append(f"{name}: {'yes' if getattr(self, name + '_') else 'no'} ({how})")
        return lines


def with_anisotropy(values: Values) -> Values:
    """Replace a ratio and angle by the two numbers that the model uses."""
    ratio, angle = (float(values.pop(f"anisotropy_{x}", np.nan)) for x in ("ratio", "angle"))
    if np.isnan(ratio) and np.isnan(angle):
        return values
    if not (ratio == 1 or (ratio > 1 and np.isfinite(angle))):
        raise ValueError(
            "Hold anisotropy_ratio, which is at least 1, and anisotropy_angle together."
        )
    return values | {"anisotropy": anisotropy.from_ratio_and_angle(ratio, np.nan_to_num(angle))}

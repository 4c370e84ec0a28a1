"""A Matérn-SPDE field driven by type G noise."""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from .._checks import check_choice
from .._mesh import Elements
from .._model.dependence import correlation_root
from .._model.field import FieldModel
from .._model.laws import LAWS
from .._model.noise import DrivingNoise, Sharing
from .._model.operator import Operator
from .._model.parameters import Parameter
from .._typing import Array, Values
from .matern import MaternField
from .parameters import LARGEST_RHO, SMALLEST_STD, Parameters
from .units import Units

TAILS = ("mu", "eta", "nugget_mu", "nugget_eta")
OWN_PARAMETERS = ("theta", *TAILS)
"""Those that the Gaussian model lacks."""
_HEAVIEST, _LIGHTEST = 1e-4, 100.0
"""The bounds of eta without its units. At the upper one the noise is as good as normal."""
_FIELD_ETA, _NUGGET_ETA = 1.0, 2.0
"""Its starting values: tails heavy enough to have a gradient, and light enough to be harmless."""
_LARGEST_MU = 30.0
"""Without its units. The noise is then all skewness."""


@dataclass(frozen=True, kw_only=True)
class TypeGField(MaternField):
    laws: tuple[str, ...]
    construction: str
    shrinkage: float
    discrete: tuple[int, ...] = ()
    """The outputs whose ties leave no tails to estimate."""
    floor: float = 0.0
    """The least share of h in the variance of GAL noise, if rounding needs more than the usual."""

    @property
    def sharing(self) -> Sharing:
        return Sharing(self.laws, self.construction)

    def gaussian(self) -> MaternField:
        """The same field with normal noises, which leave nothing for a rotation to act on."""
        shared = {one.name: getattr(self, one.name) for one in fields(MaternField)}
        return replace(
            MaternField(**shared),
            dependence="diagonal" if self.dependence == "diagonal" else "triangular",
            nugget=replace(self.nugget, heavy_tailed=False),
        )

    def driving(self, operator: Operator) -> FieldModel:
        """The model whose noise drives `operator`."""
        return FieldModel(operator, DrivingNoise(operator, self.sharing, self.floor), self.nugget)

    def build(self, elements: Elements) -> FieldModel:
        return self.driving(self.operator(elements))

    def noise_parameters(self, gaussian: Values, kappa: Array, least_eta: float = 0) -> Parameters:
        """What this model adds to the Gaussian one whose estimates are `gaussian`.

        `kappa` is that of the operator which the noise drives. `least_eta` bounds the tails of
        variables that belong to single nodes.
        """
        sharing, p, rotated = self.sharing, len(self.nu), self.dependence == "general"
        output, turn = np.arange(p), 2 * np.pi
        parameters = {"theta": Parameter(0 * gaussian["rho"], -turn, turn, 1.0, free=rotated)}
        # An output that is constant, or a copy of others, has no noise whose tails could be
        # estimated: the likelihood would grow without bound as they got heavier.
        own_share = np.diag(correlation_root(gaussian["rho"], p))
        has_field = (gaussian["sigma"] > 2 * SMALLEST_STD) & (own_share > 2 / LARGEST_RHO)
        has_noise = has_field | (gaussian["nugget_std"] > 10 * SMALLEST_STD)
        if sharing.outputs:
            mixed = np.isin(output, sharing.outputs) & has_field
            unit = kappa ** (0 if sharing.across_nodes else self.dimension)
            own = mixed & (sharing.owner == output)
            least = np.maximum(_HEAVIEST * unit, 0 if sharing.across_nodes else least_eta)
            # One that is held must respect the bound too: on tiny cells v is far from normal.
            start = np.maximum(np.where(has_field, _FIELD_ETA, _LIGHTEST) * unit, least)
            parameters["eta"] = Parameter(
                start, least, np.maximum(_LIGHTEST * unit, least), free=own
            )
            scale = kappa ** (self.dimension / 2)
            largest = _LARGEST_MU * scale
            parameters["mu"] = Parameter(np.zeros(p), -largest, largest, scale, free=mixed)
        if self.nugget.heavy_tailed:
            has_noise &= ~np.isin(output, self.discrete)
            start = np.where(has_noise, _NUGGET_ETA, _LIGHTEST)
            own = has_noise & (self.nugget.owner == output)
            parameters["nugget_eta"] = Parameter(start, _HEAVIEST, _LIGHTEST, free=own)
            parameters["nugget_mu"] = Parameter(
                np.zeros(p), -_LARGEST_MU, _LARGEST_MU, 1.0, free=has_noise
            )
        return parameters

    def nugget_start(self, gaussian: Values, lone: Array) -> Values:
        """A start with tails that reach the `lone` errors, and the Gaussian nugget as its core.

        For small eta the core's width is std sqrt(eta). An error of m such widths costs m eta in
        log-likelihood, and the default penalty 1 / (8 eta); this eta has the least sum.
        """
        if not (self.nugget.heavy_tailed and lone.any()):
            return {}
        widths = np.abs(lone).sum(axis=0) / gaussian["nugget_std"]
        widths = np.full(len(widths), widths.max()) if self.nugget.correlated else widths
        eta = np.where(widths > 0, 1 / np.sqrt(1 + 8 * widths), np.nan)
        return {"nugget_eta": eta, "nugget_std": gaussian["nugget_std"] / np.sqrt(eta)}

    def held_noise(self, fixed: Values) -> Values:
        """The held values of this model's own parameters, in the entries that it uses."""
        return {name: self._held(name, fixed[name]) for name in OWN_PARAMETERS if name in fixed}

    def field_units(self, units: Units) -> Values:
        return super().field_units(units) | self._noise_units(units)

    def as_parameters(self, values: Values) -> Values:
        for name in values.keys() & {"eta", "nugget_eta"}:  # A Gaussian output reports infinity.
            values[name] = np.where(np.isinf(values[name]), np.nan, values[name])
        return super().as_parameters(values)

    def holding(self, fixed: Values) -> Self:
        self.held_noise(fixed)
        return super().holding(fixed)

    def traced(self, values: Values, units: Units) -> Values:
        """Every output gets the eta that it uses, and a Gaussian one infinity."""
        zeros, sharing = 0 * values["kappa"], self.sharing
        noise = {"mu": zeros, "eta": zeros, "nugget_mu": zeros, "nugget_eta": zeros + np.inf}
        noise |= values
        mixed = np.isin(np.arange(len(self.nu)), sharing.outputs)
        noise["eta"] = np.where(mixed, noise["eta"][..., sharing.owner], np.inf)
        noise["nugget_eta"] = noise["nugget_eta"][..., self.nugget.owner]
        own = {name: noise[name] * unit for name, unit in self._noise_units(units).items()}
        own["nugget_std"] = values["nugget_std"] * units.scale
        return super().traced(values, units) | {name: units.like_y(x) for name, x in own.items()}

    def summary_lines(self) -> list[str]:
        head = (
            f"{self.construction} field with {'/'.join(self.laws)} noise, "
            f"{'nig' if self.nugget.heavy_tailed else 'normal'} nugget, "
            f"shrinkage {self.shrinkage:g}"
        )
        if self.discrete:
            which = f" in output {', '.join(map(str, self.discrete))}" * (len(self.nu) > 1)
            head += f"; no heavy tails{which} (too many values are tied)"
        return [head, *super().summary_lines()]

    def _noise_units(self, units: Units) -> Values:
        ones, volume = np.ones(units.n_outputs), units.length**units.dimension
        eta = ones if self.sharing.across_nodes else ones / volume
        return {"mu": ones / np.sqrt(volume), "eta": eta, "nugget_mu": ones, "nugget_eta": ones}

    def _held(self, name: str, values: Array) -> Array:
        """Fixed values for the entries that the model uses, which outputs may share."""
        outputs, owner, sharing = np.arange(len(values)), np.arange(len(values)), self.sharing
        given = np.nan_to_num(values).any()
        if name.startswith("nugget") and given and not self.nugget.heavy_tailed:
            raise ValueError(f"fixed[{name!r}] needs nugget_noise='nig'.")
        if name in ("mu", "eta"):
            if given and not sharing.outputs:
                raise ValueError(f"fixed[{name!r}] needs noise='nig' or 'gal'.")
            outputs = np.array(sharing.outputs, int)
        if name in ("eta", "nugget_eta"):
            owner = sharing.owner if name == "eta" else self.nugget.owner
        held = np.full(len(values), np.nan)
        for k in outputs[~np.isnan(values[outputs])]:
            if abs(held[owner[k]] - values[k]) > 1e-9 * abs(values[k]):
                raise ValueError(
                    f"The outputs share {name} here, so fixed[{name!r}] must be one number."
                )
            held[owner[k]] = values[k]
        return held


def noise_laws(noise: Any, construction: str, n_outputs: int) -> tuple[str, ...]:
    """The argument `noise` for each output."""
    laws = list(noise) if np.ndim(noise) == 1 else [noise] * n_outputs
    for law in laws:
        check_choice("noise", law, tuple(LAWS))
    if len(laws) != n_outputs:
        raise ValueError(f"noise must be one name, or one for each of the {n_outputs} output(s).")
    if construction in ("G1", "G3") and len(set(laws) - {"normal"}) > 1:
        raise ValueError(
            f"In {construction} the outputs share v, so noise cannot be both 'nig' and 'gal'. "
            "Choose one, or use G2 or G4."
        )
    return tuple(map(str, laws))

"""The type G noise that drives a Matérn field, and gives it skewness and heavy tails."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._checks import check_choice
from .._model.choice import Choice, estimate, for_each_output
from .._model.laws import LAWS
from .._model.noise import Sharing
from .._model.nugget import Nugget
from .._model.parameters import (
    HEAVIEST_TAILS,
    LARGEST_MU,
    LIGHTEST_TAILS,
    Parameter,
    Parameters,
    has_own_field,
)
from .._model.units import Units, of_owners
from .._typing import Array, Values

_STARTING_ETA = 1.0
"""The starting eta without its units: tails heavy enough to have a gradient, and light enough to be
harmless."""
_LAW_NAMES = {
    "normal": "Gaussian",
    "nig": "normal-inverse Gaussian",
    "gal": "generalised asymmetric Laplace",
}
_MIXING = {
    "G1": "one random variance for all nodes and outputs",
    "G2": "one random variance for each output, which all nodes share",
    "G3": "a random variance at each node, which all outputs share",
    "G4": "a separate random variance for each node and output",
}


@dataclass(frozen=True, kw_only=True)
class Tails(Choice):
    """The law of each output's driving noise.

    While the choice is open, many tied values of y may still rule out heavy tails.
    """

    name = "tails"

    laws: tuple[str, ...]
    construction: str = "G4"
    """Which outputs and nodes share a mixing variable: "G1" to "G4"; see `Sharing`."""
    shrinkage: float = 1.0
    """The weight of the penalty towards the Gaussian model."""
    discrete: tuple[int, ...] = ()
    """The outputs with so many tied values that no tails can be estimated, even in the nugget."""
    floor: float = estimate(0.0)
    """The lower bound of v / h, the mixing variance of GAL noise over its mean, if rounding error
    needs a higher bound than the usual one."""

    @property
    def sharing(self) -> Sharing:
        return Sharing(self.laws, self.construction)

    def of_output(self, k: int) -> Self:
        """The noise of output k alone."""
        return replace(self, laws=self.laws[k : k + 1], discrete=(0,) * (k in self.discrete))

    def parameters(
        self, gaussian: Values, kappa: Array, dimension: int, least_eta: float
    ) -> Parameters:
        """The parameters mu and eta that the noise adds to a fit whose estimates are `gaussian`.

        `kappa` is that of the operator which the noise drives. `least_eta` is a lower bound of eta
        where each node has a mixing variable to itself.
        """
        sharing, output, has_field = self.sharing, np.arange(len(kappa)), has_own_field(gaussian)
        if not sharing.outputs:
            return {}
        mixed = np.isin(output, sharing.outputs) & has_field
        unit = kappa ** (0 if sharing.across_nodes else dimension)
        least = np.maximum(HEAVIEST_TAILS * unit, 0 if sharing.across_nodes else least_eta)
        # An eta that is not free must respect the bound too: on tiny cells v is far from normal.
        start = np.maximum(np.where(has_field, _STARTING_ETA, LIGHTEST_TAILS) * unit, least)
        most, scale = np.maximum(LIGHTEST_TAILS * unit, least), kappa ** (dimension / 2)
        return {
            "eta": Parameter(start, least, most, free=mixed & (sharing.owner == output)),
            "mu": Parameter(0 * scale, -LARGEST_MU * scale, LARGEST_MU * scale, scale, free=mixed),
        }

    def held(self, fixed: Values) -> Values:
        """The held values of mu and eta, in the entries that the noise uses."""
        sharing, held = self.sharing, {}
        for name, owner in (("mu", np.arange(len(self.laws))), ("eta", sharing.owner)):
            if name in fixed:
                if np.nan_to_num(fixed[name]).any() and not sharing.outputs:
                    raise ValueError(f"fixed[{name!r}] needs noise='nig' or 'gal'.")
                held[name] = of_owners(name, fixed[name], np.array(sharing.outputs, int), owner)
        return held

    def units(self, units: Units) -> Values:
        ones, volume = np.ones(units.n_outputs), units.length**units.dimension
        eta = ones if self.sharing.across_nodes else ones / volume
        return {"mu": ones / np.sqrt(volume), "eta": eta}

    def holding(self, fixed: Values) -> Self:
        self.held(fixed)
        return self

    def traced(self, values: Values, units: Units) -> Values:
        """The attributes mu and eta in the user's units.

        Every output gets the eta that it uses, and a Gaussian output gets infinity.
        """
        zeros, sharing, unit = 0 * values["kappa"], self.sharing, self.units(units)
        mixed = np.isin(np.arange(len(self.laws)), sharing.outputs)
        eta = np.where(mixed, values.get("eta", zeros)[..., sharing.owner], np.inf)
        noise = {"mu": values.get("mu", zeros), "eta": eta}
        return {name: units.like_y(x * unit[name]) for name, x in noise.items()}

    def summary_lines(self, nugget: Nugget, outputs: Sequence[str]) -> list[str]:
        """The summary's sentences on the laws of the driving noise and the nugget."""
        laws = for_each_output([_LAW_NAMES[law] for law in self.laws], outputs)
        nugget_law = _LAW_NAMES["nig" if nugget.heavy_tailed else "normal"]
        lines = [f"The noise that drives the field (noise) is {laws}."]
        if self.sharing.outputs:
            mixing = _MIXING[self.construction]
            lines.append(f"The driving noise has {mixing} (construction={self.construction!r}).")
        lines += [
            f"The nugget, or measurement noise, is {nugget_law} (nugget_noise).",
            f"The penalty towards a Gaussian model has a weight of {self.shrinkage:g} (shrinkage).",
        ]
        if self.discrete:
            which = f" for {', '.join(outputs[k] for k in self.discrete)}" * (len(outputs) > 1)
            lines.append(f"Heavy tails were left out{which}: too many values are tied.")
        return lines

    def description(self, nugget: Nugget) -> str:
        """A printed specification's words on the laws of the driving noise and the nugget."""
        line = (
            f"{self.construction} field with {'/'.join(self.laws)} noise, "
            f"{'nig' if nugget.heavy_tailed else 'normal'} nugget, shrinkage {self.shrinkage:g}"
        )
        if self.discrete:
            which = f" in output {', '.join(map(str, self.discrete))}" * (len(self.laws) > 1)
            line += f"; no heavy tails{which} (too many values are tied)"
        return line


def noise_laws(noise: Any, construction: str, n_outputs: int) -> tuple[str, ...]:
    """Check the argument `noise`, and return the name of each output's noise law."""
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

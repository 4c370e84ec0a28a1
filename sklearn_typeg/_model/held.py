"""The argument `fixed` before its values are checked, and the choices that they rule out."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import broadcast
from .._typing import Array
from .units import TREND, is_optional_std

_RANGES = ("range", "kappa")
_OTHER_RANGES = ("long_kappa", "lasting_kappa")


SHARED = (
    "anisotropy_ratio",
    "anisotropy_angle",
    "time_range",
    "local_time_range",
    "shared_time_range",
)
"""The parameters that the outputs of one field have in common."""
PER_PAIR = ("rho", "theta", "long_rho", "lasting_rho")
"""The parameters that are a vector with an entry for each pair of outputs."""
MATRICES = ("correlation", "nugget_correlation", "peak_correlation", "amplitude")
"""The parameters that are a p x p matrix, with an entry for each pair of outputs."""


@dataclass(frozen=True)
class Held:
    """The parameters that the user holds. Each rules out choices that would change its meaning."""

    fixed: Mapping[str, Any]
    n_outputs: int

    def of(self, *names: str, but_zero: bool = False) -> Array:
        """For each output, whether any named parameter is held. `but_zero` ignores held zeros."""
        held = np.zeros(self.n_outputs, bool)
        for name in self.fixed.keys() & names:
            entries = np.asarray(self.fixed[name], dtype=object)
            given = [x is not None and x == x and not (but_zero and x == 0) for x in entries.flat]
            by_output = entries.ndim == 1 + (name == "coef") and len(entries) == len(held)
            held |= np.reshape(given, (len(held), -1)).any(axis=1) if by_output else any(given)
        return held

    @property
    def anything(self) -> bool:
        return bool(self.of(*self.fixed).any())

    @property
    def range(self) -> Array:
        """For each output, whether the main field's range is held."""
        return self.of(*_RANGES)

    @property
    def any_range(self) -> bool:
        """Whether any field's range is held. A held range is meant for every direction."""
        return bool(self.of(*_RANGES, *_OTHER_RANGES).any())

    @property
    def covariance(self) -> bool:
        """Whether an output's range and sigma are both held, and so its whole covariance."""
        return bool((self.range & self.of("sigma")).any())

    @property
    def names_in_units_of_y(self) -> list[str]:
        names = map(str, self.fixed)
        return [x for x in names if x in ("sigma", "nugget_std", *TREND) or is_optional_std(x)]

    @property
    def in_units_of_y(self) -> Array:
        """For each output, whether a value is held whose meaning a warp would change."""
        return self.of(*self.names_in_units_of_y, but_zero=True)

    def of_output(self, k: int, n_covariates: int) -> dict[str, Any]:
        """The `fixed` for a fit of output k alone, whose field is independent of the others'."""
        shares, p = {}, self.n_outputs
        for name, value in self.fixed.items():
            if name in (*PER_PAIR, *MATRICES):
                entries = np.asarray(value, dtype=float)
                entries = entries - np.diag(np.diag(entries)) if entries.ndim == 2 else entries
                if np.nan_to_num(entries).any():
                    raise ValueError(
                        f"The outputs' own fields are independent, so fixed cannot hold {name!r}."
                    )
            elif name in SHARED and np.ndim(value) == 0:
                shares[name] = value
            else:
                shape = (p, n_covariates) if name == "coef" else (p,)
                by_output = broadcast(f"fixed[{name!r}]", value, shape)
                shares[name] = by_output[k] if name in SHARED else by_output[[k]]
        return shares

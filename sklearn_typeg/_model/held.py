"""The argument `fixed` before its values are checked, and the choices that they rule out."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._typing import Array
from .units import TREND, is_optional_std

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
        return self.of("range", "kappa")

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

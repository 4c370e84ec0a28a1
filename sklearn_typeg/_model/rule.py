"""The one rule that keeps or drops a part of a model: the Bayesian information criterion."""

from dataclasses import dataclass

import numpy as np

FEWEST_VALUES = 30
"""With fewer, the penalty would all but vanish, and most parts cannot be estimated at all."""


@dataclass(frozen=True)
class Decision:
    """What a part adds to the log-likelihood, and what it had to add."""

    gain: float
    penalty: float

    @property
    def kept(self) -> bool:
        return self.gain > self.penalty

    def __str__(self) -> str:
        return f"gain {self.gain:z.1f} against a penalty of {self.penalty:.1f}"


def penalty(n_parameters: float, n_values: int) -> float:
    """k log(n) / 2."""
    return float(n_parameters * np.log(max(n_values, FEWEST_VALUES)) / 2)


def accept(gain: float, n_parameters: float, n_values: int, among: int = 1) -> Decision:
    """Judge a part with so many parameters, of which so many values tell.

    One that was picked from `among` many like it must also pay for that (Chen and Chen 2008).
    """
    return Decision(float(gain), penalty(n_parameters, n_values) + float(np.log(among)))

"""Reading counts and their exposure, and the working values that first stand in for them."""

from dataclasses import replace

import numpy as np

from .._distribution.counts import CountLaw
from .._distribution.discrete import LARGEST_COUNT
from .._inference.data import Counts, Data
from .._typing import Array
from .encoding import Encoding
from .screening import listed_rows
from .table import Table
from .targets import Targets

_PRIOR_STD = 5.0
"""On the scale of the link: of the level, and of each standardised combination of covariates. It
hardly moves what the data can tell, and keeps the slope finite where a covariate separates them."""


def exposure_of(table: Table, position: int | None, trials: bool) -> Array:
    """Shape (n, 1), and one if there is no such column. `trials` must be whole."""
    if position is None:
        return np.ones((table.n_rows, 1))
    exposure = table.numbers([position], "The exposure must be a number.")
    name = f"{table.describe(position)} of X is the exposure, but"
    if len(rows := np.flatnonzero(exposure <= 0)):
        raise ValueError(
            f"{name} is not positive in {listed_rows(rows)}. Drop rows without any effort, and "
            "give the exposure itself, not its logarithm."
        )
    if trials and len(rows := np.flatnonzero(exposure % 1)):
        raise ValueError(
            f"{name} is not a whole number in {listed_rows(rows)}. For family='binomial', give "
            "the number of trials."
        )
    return exposure


def check_counts(targets: Targets, exposure: Array, family: str) -> None:
    """Refuse values that the family cannot give, and arguments of `fit` that it cannot use."""
    if targets.errors.any() or targets.sides.any():
        raise ValueError(f"family={family!r} takes neither y_err nor censored. Leave them out.")
    for k, y in enumerate(targets.by_output.T):
        faults = [
            (y < 0, "is negative", "Drop any no-data codes, or use family='normal'."),
            (y % 1 > 0, "is not a whole number", "For a rate, give the count and its `exposure`."),
            (y > LARGEST_COUNT, "is too large for a count", "Drop any no-data codes."),
            (
                (y > exposure[:, 0]) & (family == "binomial"),
                "has more successes than trials",
                "Name the column of trials as `exposure`; without one, each row is one trial.",
            ),
        ]
        for wrong, fault, remedy in faults:
            if len(rows := np.flatnonzero(wrong)):
                raise ValueError(
                    f"family={family!r} needs counts, but {targets.describe(k)} {fault} in "
                    f"{listed_rows(rows)}. {remedy}"
                )


def first_sites(law: type[CountLaw], targets: Targets, exposure: Array) -> tuple[Counts, Targets]:
    """The counts, and their working values if each row's predictor varied about the pooled one.

    Single trials cannot show such a variation, so there it would pass for a field of no range.
    """
    y, zeros = targets.by_output, np.zeros(targets.by_output.shape)
    counts = Counts(law.name, y, exposure, zeros, np.ones(y.shape[1]), zeros)
    site = law.without_nugget()(counts.level, 1.0 * ~counts.is_presence, exposure, 0.0).site(y)
    return counts, working_targets(targets, site.value, np.sqrt(site.variance))


def working_targets(targets: Targets, values: Array, errors: Array) -> Targets:
    """From arrays of shape (n, p)."""
    shape = targets.values.shape
    return Targets(values.reshape(shape), np.nan_to_num(errors).reshape(shape), targets.names)


def with_link(data: Data, encoding: Encoding) -> Data:
    """Counts that know the final units, and a proper prior for the plain coefficients."""
    assert data.counts is not None
    counts = replace(data.counts, offset=encoding.offset[encoding.order], scale=encoding.scale)
    plain = np.asarray(encoding.basis.any(axis=(0, 1)))
    prior = np.zeros((2, len(plain))) if data.prior is None else data.prior.copy()
    design = data.sites.design[data.observed][:, plain]
    scale = np.broadcast_to(counts.scale, data.y.shape)[data.observed]
    to_level = (counts.level - counts.offset)[data.observed] / scale
    sizes = (design**2).sum(axis=0)
    prior[:, plain] = (scale / _PRIOR_STD) ** 2 @ design**2 / sizes, to_level @ design / sizes
    return replace(data, counts=counts, prior=prior)

"""The terms of a model's linear predictor. Each file holds all there is to know of one."""

from .lasting import LastingField
from .long_range import LongRange
from .random_effects import SiteEffects
from .series import LocalSeries, SharedSeries
from .term import LatentTerm

LATENT_TERMS: list[type[LatentTerm]] = [
    LongRange,
    SiteEffects,
    LastingField,
    LocalSeries,
    SharedSeries,
]
"""The terms that may join the main field, in the order in which the search tries them."""

"""The optional parts of a Matérn field. Each file declares all there is to know of one."""

from .anisotropy import Anisotropy
from .domain import Domain
from .lasting import LastingField, SiteEffects
from .local_scale import LocalScale
from .long_range import LongRange
from .part import Part, Situation
from .series import LocalSeries, SharedSeries
from .smoothness import Smoothness
from .time import Time

PARTS: dict[str, type[Part]] = {
    "smoothness": Smoothness,
    "anisotropy": Anisotropy,
    "long_range": LongRange,
    "local_scale": LocalScale,
    "time": Time,
    "site_effects": SiteEffects,
    "lasting_field": LastingField,
    "local_series": LocalSeries,
    "shared_series": SharedSeries,
    "domain": Domain,
}
"""By the name under which each is stored, and in the order in which they are tried."""

__all__ = [
    "PARTS",
    "Anisotropy",
    "Domain",
    "LastingField",
    "LocalScale",
    "LongRange",
    "Part",
    "Situation",
    "Smoothness",
    "Time",
]

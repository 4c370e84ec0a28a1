"""The optional parts of a Matérn field. Each file declares all there is to know of one."""

from .anisotropy import Anisotropy
from .local_scale import LocalScale
from .long_range import LongRange
from .part import Part, Situation
from .smoothness import Smoothness

__all__ = ["Anisotropy", "LocalScale", "LongRange", "Part", "Situation", "Smoothness"]

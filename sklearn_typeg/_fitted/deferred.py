"""A fit that is made only if someone asks for it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._data.aliasing import Aliasing
from .._data.encoding import Encoding
from .._data.training import Encoded, Source
from .._inference.data import Data
from .._typing import Array


@dataclass(frozen=True)
class Deferred:
    estimator: Any
    """It is not fitted, but knows the columns of X."""
    encoding: Encoding
    data: Data
    values: Array | None = None
    """The covariates; see `Encoded`."""

    def encoded(self) -> Encoded:
        region, points = self.encoding.region, self.data.sites.points[self.data.measured_rows]
        shore = None if region is None else region.around(points, self.encoding.frame)
        values = np.zeros((len(self.data.y), 0)) if self.values is None else self.values
        return Encoded(encoding=self.encoding, data=self.data, values=values, shore=shore)


@dataclass(frozen=True)
class DeferredOutputs:
    """The same for conditional outputs, whose fits each read X anew."""

    estimator: Any
    source: Source

    @classmethod
    def of(cls, estimator: Any, source: Source) -> "DeferredOutputs":
        """With a copy of X's own columns, and no warm start."""
        table = source.table.plain_copy()
        return cls(estimator, replace(source, table=table, robust=False, last=None))


@dataclass(frozen=True)
class DeferredEach:
    """The deferred fits of independent outputs, which are joined once they are made."""

    estimator: Any
    each: list[Deferred | DeferredOutputs]
    outputs: list[str]
    aliasing: Aliasing | None


AnyDeferred = Deferred | DeferredOutputs | DeferredEach

"""A fit that is made only if someone asks for it."""

from dataclasses import dataclass
from typing import Any

from .._data.encoding import Encoding
from .._data.training import Encoded
from .._inference.data import Data


@dataclass(frozen=True)
class Deferred:
    estimator: Any
    """It is not fitted, but knows the columns of X."""
    encoding: Encoding
    data: Data

    def encoded(self) -> Encoded:
        region, points = self.encoding.region, self.data.sites.points[self.data.measured_rows]
        shore = None if region is None else region.around(points, self.encoding.frame)
        return Encoded(encoding=self.encoding, data=self.data, shore=shore, warm={})

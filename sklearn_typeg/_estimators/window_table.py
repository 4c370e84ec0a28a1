"""The table of each window's box, status and parameters."""

from typing import Any

import numpy as np

from .._mesh.boxes import Boxes
from .._typing import Array


def window_table(
    boxes: Boxes, sizes: list[int], results: list[dict[str, Any] | None]
) -> dict[str, Array]:
    """Columns of equal length. A result is None for a window that was skipped."""
    estimators: list[Any] = [result and result["estimator"] for result in results]
    table: dict[str, Array] = {}
    for name, corner in (("centre", boxes.centres), ("lower", boxes.lower), ("upper", boxes.upper)):
        table |= {f"{name}_{axis}": column for axis, column in enumerate(corner.T)}
    table["n_samples"] = np.array(sizes)
    failed = [result is not None and result["estimator"] is None for result in results]
    skipped = [result is None for result in results]
    table["status"] = np.select([failed, skipped], ["failed", "skipped"], "fitted")
    table["message"] = np.array([x["message"] if x else "Too few values." for x in results], object)
    table["converged"] = np.array([getattr(one, "converged_", False) for one in estimators])
    for box, estimator in enumerate(estimators):
        for name, estimate in ({} if estimator is None else estimator._estimates()).items():
            for index, value in np.ndenumerate(estimate):
                if not (name.endswith("correlation") and index[0] <= index[1]):
                    label = "_".join([name, *map(str, index)])
                    table.setdefault(label, np.full(len(results), np.nan))[box] = value
    return table

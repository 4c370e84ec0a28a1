"""Which column of X means what."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .table import Column, Table


@dataclass(frozen=True)
class Roles:
    """The positions of the columns of X, by what they mean."""

    coords: list[int]
    covariates: list[int]
    replicate: int | None

    @classmethod
    def of(
        cls,
        table: Table,
        coords: Any,
        replicate: Column | None,
        argument: str = "replicate",
        any_number: bool = False,
    ) -> "Roles":
        """`argument` is what errors call the column that is set aside."""
        label = None if replicate is None else table.position(replicate, argument)
        others = [position for position in range(table.n_columns) if position != label]
        if coords is None:
            positions = others[:2]
        else:
            listed = [coords] if np.ndim(coords) == 0 else coords
            positions = [table.position(column, "coords") for column in listed]
        most, count = (table.n_columns, "one or more") if any_number else (3, "one to three")
        if not 1 <= len(set(positions)) == len(positions) <= most or label in positions:
            raise ValueError(
                f"coords must be {count} different columns, other than the {argument}'s; "
                f"got columns {positions} of X's {table.n_columns} feature(s)."
            )
        return cls(positions, [position for position in others if position not in positions], label)

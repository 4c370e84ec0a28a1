"""The X that a fitted model, or a pipeline around one, wants for places on a map."""

import sys
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from sklearn.compose import ColumnTransformer

from .._data.points import WGS84, fitted_on_points, has_third_coordinate
from .._data.roles import axis_of, northing_first
from .._data.screening import check_covariate
from .._data.table import Table
from .._extras import geo_library
from .._fitted.interface import FittedSpatial, scope_of, spatial_model
from .._fitted.kriging import FittedKriging
from .._mesh.frame import renumbered, unwrapped
from .._typing import Array
from .._warnings import collecting, warn
from .._wrappers import Unwrapped

Layers = Mapping[Hashable, Any]
"""What is known at some places besides their x and y, by name."""

TIME = object()
_HEIGHT = "z"
_PROBES = np.array([[1.0, 1.0], [2.0, 1.0], [1.0, 2.0], [4.0, 7.0]])
"""Three points that fix an affine map, and one that checks it."""


@dataclass(frozen=True)
class Inputs:
    """Columns are known by their names, or in an array by their positions."""

    model: Unwrapped
    columns: list[Any]
    located_by: list[Any]
    """The columns of x and y, or the one of the points."""
    sources: dict[Any, Hashable]
    """The layer of each other column that is used."""
    affine: Array | None = None
    """Takes (x, y, 1) to the regressor's coordinates, if that is what any pipeline does."""
    unit: Any = None
    """The column of the exposure, if it has no layer."""
    library: Any = "pandas"
    """That of the frames that the model gets."""

    @classmethod
    def of(
        cls,
        model: Any,
        offered: list[Hashable],
        remedy: str,
        timed: bool = False,
        spare: Sequence[Hashable] = (),
    ) -> "Inputs":
        """`offered` names the layers, in which None stands for one without a name.

        The `spare` ones are taken only by name. If `timed`, one more layer, `TIME`, is
        to be the model's time.
        """
        model = Unwrapped.of(model)
        fitted, first = spatial_model(model.regressor), [*model.steps, model.regressor][0]
        if len(fitted.scope.coords) < 2:
            raise ValueError("A map needs two coordinates, but the model has one. Use predict.")
        count = getattr(first, "n_features_in_", model.regressor.n_features_in_)
        columns = list(getattr(first, "feature_names_in_", range(count)))
        dropped = _dropped(first, columns)
        used = [column for column in columns if column not in dropped]

        given = {_time_column(model, columns): TIME} if timed else {}
        used = [column for column in used if column not in given]
        if fitted.scope.time is not None and not timed:
            remedy += " Give predict_grid a `time` too."

        if model.steps:  # There the coordinates are the columns that have no layer.
            given |= {x: x for x in used if x in spare and x not in offered and not axis_of(x)}
            used = [column for column in used if column not in given]
        located_by = _locating(model, columns, used, offered, remedy)
        wanted = [column for column in used if column not in located_by]
        if len(located_by) == 1 and has_third_coordinate(model.regressor):
            wanted.append(_HEIGHT)
        given |= {x: x for x in wanted if isinstance(x, str) and x in spare and x not in offered}
        wanted = [column for column in wanted if column not in given]
        unit = _unit_exposure(model, columns, wanted, offered)
        sources = given | _matched([x for x in wanted if x != unit], offered, remedy)
        if northing_first(located_by):
            return cls(model, columns, located_by[::-1], sources, np.eye(3, 2)[:, ::-1], unit)
        return cls(model, columns, located_by, sources, np.eye(3, 2), unit)

    def probed(self, example: Layers) -> "Inputs":
        """With what a pipeline takes and does, such as swap x and y, given one place's layers."""
        layers = {name: np.repeat(value, len(_PROBES)) for name, value in example.items()}
        if len(self.located_by) == 1:
            return self
        own = self._in_accepted_frames(layers)
        return own._with_affine(layers) if self.model.steps else own

    def _in_accepted_frames(self, layers: Layers) -> "Inputs":
        """The user's own steps may be written for one library, and do not record which."""
        if not (self.model.steps or isinstance(self.fitted, FittedKriging)):
            return self
        errors = []
        for library in ["pandas", *(name for name in ("polars", "pyarrow") if name in sys.modules)]:
            try:
                with collecting():
                    X = replace(self, affine=None, library=library).at(_PROBES, layers)
                    if isinstance(self.fitted, FittedKriging):
                        self.fitted.field_input(Table.of(X))
                return replace(self, library=library)
            except Exception as error:
                errors.append(error)
        raise errors[0]

    def _with_affine(self, layers: Layers) -> "Inputs":
        images = Table.of(replace(self, affine=None).at(_PROBES, layers)).numbers(
            self.fitted.scope.coords[:2]
        )
        slopes = images[1:3] - images[0]
        if not slopes.any(axis=0).all():
            raise ValueError(
                f"The pipeline's columns {self.located_by} do not give the model's coordinates. "
                "Fit it on a data frame, so that its columns have names."
            )
        if not slopes.diagonal().any() and list(map(axis_of, self.located_by)) != ["X", "Y"]:
            return replace(self, located_by=self.located_by[::-1])._with_affine(layers)
        steps = (_PROBES[3] - _PROBES[0]) @ slopes
        is_affine = np.allclose(steps, images[3] - images[0], rtol=1e-6, atol=0)
        affine = np.vstack([slopes, images[0] - _PROBES[0] @ slopes])
        return replace(self, affine=affine if is_affine else None)

    @property
    def fitted(self) -> FittedSpatial:
        return spatial_model(self.model.regressor)

    @property
    def crs(self) -> str | None:
        """That of x and y, if it is known."""
        known = self.keeps_coordinates or len(self.located_by) == 1
        return crs_of(self.model.regressor) if known else None

    @property
    def states_crs(self) -> bool:
        """Whether the model was fitted on points that had a CRS."""
        return fitted_on_points(self.model.regressor) and self.model.regressor.crs_ is not None

    @property
    def is_of_rates(self) -> bool:
        """Whether no exposure is given, so that a map or an average is of the rate."""
        scope = self.fitted.scope
        return self.unit is not None or (scope.trials and scope.exposure is None)

    def check_layer(self, source: Hashable, values: Array, title: str, remedy: str) -> None:
        """Warn of no-data codes in a layer, unless it gives the levels of a category."""
        categories = [] if self.model.steps else self.fitted.scope.categories
        if source not in (self.sources.get(self.columns[k]) for k in categories):
            check_covariate(values, title, remedy)

    def check_unused(self, offered: Iterable[Hashable], holder: str) -> None:
        """Warn of layers that are left over while the exposure has none."""
        unused = [name for name in offered if name not in self.sources.values()]
        if self.unit is not None and unused:
            warn(
                f"The model does not use {unused} of {holder}, and has no values of the exposure "
                f"{self.unit!r}, so the result is a rate. For counts, give the exposure that name. "
                "For the rate, drop what is unused."
            )

    @property
    def spherical(self) -> bool:
        """Whether x and y themselves are longitude and latitude."""
        return self.keeps_coordinates and bool(self.fitted.scope.spherical)

    @property
    def keeps_coordinates(self) -> bool:
        return self.affine is not None and np.array_equal(self.affine, np.eye(3, 2))

    def outward(self, coordinates: Array) -> Array | None:
        """The x and y of the regressor's coordinates, unless a pipeline bends them."""
        if self.affine is None:
            return None
        places = np.linalg.solve(self.affine[:2].T, (coordinates[:, :2] - self.affine[2]).T).T
        return unwrapped(places, self.fitted.training_sites()) if self.spherical else places

    def in_domain(self, X: Any) -> Array | bool:
        """Whether each row of the regressor's own X lies within any domain."""
        if (region := self.fitted.scope.region) is None:
            return True
        coordinates = Table.of(X, self.model.regressor, fitted=True).numbers(
            self.fitted.scope.coords
        )
        return region.contains(coordinates, self.fitted.scope.spherical)

    def region(self) -> Any:
        """The model's domain in x and y, as a shapely geometry, or None."""
        if (region := self.fitted.scope.region) is None:
            return None
        if self.affine is None:
            raise ValueError("With a domain, the pipeline must not bend the coordinates.")
        if self.spherical:
            return region.repeated()
        return geo_library("shapely", "A domain").transform(region.shape, self.outward)

    def at(self, places: Array, layers: Layers) -> Any:
        """The regressor's own X for rows of x and y, with one value of each layer to a row."""
        values = {column: layers[source] for column, source in self.sources.items()}
        if self.model.steps and self.spherical and self.fitted.scope.meridian is not None:
            # A pipeline may also pass the longitude on as a number.
            places = np.column_stack(
                [renumbered(places[:, 0], self.fitted.scope.meridian), places[:, 1]]
            )
        if len(self.located_by) == 1:
            geopandas = geo_library("geopandas", "A model that was fitted on a GeoDataFrame")
            heights = None if _HEIGHT in self.columns else values.get(_HEIGHT)
            crs = self.model.regressor.crs_
            values[self.located_by[0]] = geopandas.points_from_xy(*places.T, heights, crs)
        else:
            values |= dict(zip(self.located_by, places.T))
        unused, values[self.unit] = np.full(len(places), np.nan), np.ones(len(places))
        table = {column: values.get(column, unused) for column in self.columns}
        X = geo_library("pandas", "A map").DataFrame(table)
        if len(self.located_by) == 1:
            X = geopandas.GeoDataFrame(X, geometry=self.located_by[0])
        if isinstance(self.columns[0], int):
            X = X.to_numpy()
        elif self.library != "pandas":
            X = nw.from_dict(
                {k: _listed(x) for k, x in table.items()}, backend=self.library
            ).to_native()
        return self.model.transform(X)


def _listed(values: Array) -> Any:
    """Objects as a list, in which polars and pyarrow find their type."""
    return values.tolist() if values.dtype.kind == "O" else values


def crs_of(model: Any) -> str | None:
    """That of a model's x and y, as far as it is known before any pipeline is probed."""
    regressor = Unwrapped.of(model).regressor
    spherical = scope_of(regressor).spherical
    return (regressor.crs_ if fitted_on_points(regressor) else None) or (
        WGS84 if spherical else None
    )


def _locating(
    model: Unwrapped, columns: list[Any], used: list[Any], offered: list[Hashable], remedy: str
) -> list[Any]:
    """The columns of x and y, or the one of the points. A pipeline's are those without a layer."""
    count = 1 if fitted_on_points(model.regressor) else 2
    if not model.steps:
        return [columns[k] for k in scope_of(model.regressor).coords[:count]]
    if isinstance(columns[0], int):
        return used[:2]
    lacking = [column for column in used if column not in offered]
    if not count <= len(lacking) <= count + offered.count(None):
        raise ValueError(
            "Of the pipeline's columns, all but the coordinates need values, and those without "
            f"are {lacking}. {remedy}"
        )
    return ["geometry"] if "geometry" in lacking else lacking[:count]


def _time_column(model: Unwrapped, columns: list[Any]) -> Any:
    """Through a pipeline it is known by its name, less any prefix that the pipeline gave it."""
    position = scope_of(model.regressor).time
    if position is None:
        raise ValueError("The model has no time. Drop that argument, or fit with `time`.")
    if not model.steps:
        return columns[position]
    names = getattr(model.regressor, "feature_names_in_", None)
    if names is None or (name := names[position].rpartition("__")[2]) not in columns:
        raise ValueError(
            "The pipeline does not show which of its columns is the time. Give that column as a "
            "variable of `like`, or keep the names with set_output(transform='pandas')."
        )
    return name


def _dropped(step: Any, columns: list[Any]) -> list[Any]:
    """The columns that a ``ColumnTransformer`` hands to none of its transformers."""
    if not isinstance(step, ColumnTransformer):
        return []
    by_name, used = geo_library("pandas", "A map").Series(columns, columns), set()
    for _, action, own in step.transformers_:
        if not (isinstance(action, str) and action == "drop"):
            keys = [own.start, own.stop] if isinstance(own, slice) else np.ravel(own).tolist()
            named = any(isinstance(key, str) for key in keys)
            used.update(
                (by_name.loc if named else by_name.iloc)[own if isinstance(own, slice) else keys]
            )
    return [column for column in columns if column not in used]


def _unit_exposure(
    model: Unwrapped, columns: list[Any], wanted: list[Any], offered: list[Hashable]
) -> Any:
    """The exposure's column, if no layer is left for it. A pipeline hides which that is."""
    position = scope_of(model.regressor).exposure
    if model.steps or position is None or (column := columns[position]) not in wanted:
        return None
    in_order = isinstance(column, int) or offered == [None]
    return column if (len(offered) < len(wanted) if in_order else column not in offered) else None


def _matched(wanted: list[Any], offered: list[Hashable], remedy: str) -> dict[Any, Hashable]:
    """Layers go by name, or in their order where either side has no names."""
    if not wanted:
        return {}
    if isinstance(wanted[0], int) or offered == [None]:
        if len(offered) != len(wanted):
            raise ValueError(
                f"The model needs values for its columns {wanted}, in that order, but got "
                f"{len(offered)} layer(s). {remedy}"
            )
        return dict(zip(wanted, offered))
    if missing := [column for column in wanted if column not in offered]:
        raise ValueError(f"The model needs values of {missing}. {remedy} Or fit without them.")
    return {column: column for column in wanted}

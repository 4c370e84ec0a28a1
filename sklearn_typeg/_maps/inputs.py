"""Building the X that a fitted model, or a pipeline around one, needs for places on a map."""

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
"""The values of covariates and any time at some places, by the name of the layer."""

TIME = object()
"""The key of the layer that holds the time at which a map is predicted."""
_HEIGHT = "z"
"""The name of the layer that gives points their z, for a model fitted on points with a z."""
_PROBES = np.array([[1.0, 1.0], [2.0, 1.0], [1.0, 2.0], [4.0, 7.0]])
"""Points to send through a pipeline: three that fix an affine map, and one that checks it."""


@dataclass(frozen=True)
class Inputs:
    """A recipe for a model's X at places on a map: where each of its columns comes from.

    Columns are known by their names or, if the model was fitted on an array, by their positions.
    """

    model: Unwrapped
    columns: list[Any]
    """All the columns of X that the model, or the pipeline's first step, was fitted on."""
    located_by: list[Any]
    """The columns of x and y, or the single geometry column of a GeoDataFrame."""
    sources: dict[Any, Hashable]
    """The name of the layer that fills each other column that the model uses."""
    affine: Array | None = None
    """The matrix, shape (3, 2), that takes (x, y, 1) to the regressor's coordinates; None if a
    pipeline transforms the coordinates in a way that is not affine."""
    unit: Any = None
    """The exposure's column if no layer fills it, in which case it is `unit_exposure`."""
    library: Any = "pandas"
    """The name of the data frame library in which the model gets X."""

    @classmethod
    def of(
        cls,
        model: Any,
        offered: list[Hashable],
        remedy: str,
        timed: bool = False,
        spare: Sequence[Hashable] = (),
    ) -> "Inputs":
        """Match the model's columns to the coordinates and to the `offered` layers.

        `offered` has the layers' names, with None for an unnamed layer. The `spare` layers are
        matched only by name. If `timed`, the extra layer `TIME` fills the model's time column.
        `remedy` ends the error message for a missing layer.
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
        """A copy with `library` and `affine` found by sending trial rows through any pipeline.

        A pipeline may, for instance, swap x and y. `example` has each layer's value at one place.
        """
        layers = {name: np.repeat(value, len(_PROBES)) for name, value in example.items()}
        if len(self.located_by) == 1:
            return self
        accepted = self._in_accepted_frames(layers)
        return accepted._with_affine(layers) if self.model.steps else accepted

    def _in_accepted_frames(self, layers: Layers) -> "Inputs":
        """A copy whose `library` is the first data frame library that the model accepts.

        The user's pipeline steps may be written for one library, and do not record which.
        """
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
        """A copy with the pipeline's affine map of the coordinates, or None if it is not affine."""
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
        """The CRS of the map's x and y, or None if it is unknown."""
        known = self.keeps_coordinates or len(self.located_by) == 1
        return crs_of(self.model.regressor) if known else None

    @property
    def states_crs(self) -> bool:
        """Whether the model was fitted on points that had a CRS."""
        return fitted_on_points(self.model.regressor) and self.model.regressor.crs_ is not None

    @property
    def is_of_rates(self) -> bool:
        """Whether the model's exposure is not given, so that a map or an average shows the rate."""
        scope = self.fitted.scope
        return self.unit is not None or (scope.trials and scope.exposure is None)

    @property
    def unit_exposure(self) -> float:
        """The exposure of every row, if no layer gives one, and by which predictions are
        divided."""
        return 1.0 if self.unit is None else self.fitted.scope.exposure_for_rates

    def check_layer(self, source: Hashable, values: Array, title: str, remedy: str) -> None:
        """Warn of no-data codes in a layer, unless it gives the levels of a category."""
        categories = [] if self.model.steps else self.fitted.scope.categories
        if source not in (self.sources.get(self.columns[k]) for k in categories):
            check_covariate(values, title, remedy)

    def check_unused(self, offered: Iterable[Hashable], holder: str) -> None:
        """Warn if some offered layers are unused while no layer gives the exposure."""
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
        """Whether x and y reach the regressor unchanged by any pipeline."""
        return self.affine is not None and np.array_equal(self.affine, np.eye(3, 2))

    def outward(self, coordinates: Array) -> Array | None:
        """Convert the regressor's coordinates to the map's x and y; None if that is not affine."""
        if self.affine is None:
            return None
        places = np.linalg.solve(self.affine[:2].T, (coordinates[:, :2] - self.affine[2]).T).T
        return unwrapped(places, self.fitted.training_sites()) if self.spherical else places

    def training_places(self) -> Array | None:
        """The training sites and points all over any training polygons, as in `outward`."""
        sites, districts = self.fitted.training_sites(), self.fitted.scope.districts
        return self.outward(sites if districts is None else np.vstack([sites, districts.places]))

    def in_domain(self, X: Any) -> Array | bool:
        """Whether each row of the regressor's X lies in the model's domain; True without one."""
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
        """The regressor's X, after any pipeline steps, at `places`, which are rows of x and y.

        Each of the `layers` has one value for each place.
        """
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
        unused, values[self.unit] = (
            np.full(len(places), np.nan),
            np.full(len(places), self.unit_exposure),
        )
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
    """Turn an object array into a list, from which polars and pyarrow can infer a type."""
    return values.tolist() if values.dtype.kind == "O" else values


def crs_of(model: Any) -> str | None:
    """The CRS of a model's x and y, as far as it is known before any pipeline is probed."""
    regressor = Unwrapped.of(model).regressor
    spherical = scope_of(regressor).spherical
    return (regressor.crs_ if fitted_on_points(regressor) else None) or (
        WGS84 if spherical else None
    )


def _locating(
    model: Unwrapped, columns: list[Any], used: list[Any], offered: list[Hashable], remedy: str
) -> list[Any]:
    """The columns of x and y, or the single geometry column of a GeoDataFrame.

    In a pipeline they are the columns that have no layer or, without names, the first two used.
    """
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
    """The column of X that holds the model's time.

    In a pipeline it is found by its name, less any prefix that the pipeline added.
    """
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
    for _, action, selection in step.transformers_:
        if not (isinstance(action, str) and action == "drop"):
            keys = (
                [selection.start, selection.stop]
                if isinstance(selection, slice)
                else np.ravel(selection).tolist()
            )
            named = any(isinstance(key, str) for key in keys)
            used.update(
                (by_name.loc if named else by_name.iloc)[
                    selection if isinstance(selection, slice) else keys
                ]
            )
    return [column for column in columns if column not in used]


def _unit_exposure(
    model: Unwrapped, columns: list[Any], wanted: list[Any], offered: list[Hashable]
) -> Any:
    """The exposure's column if no layer is left to fill it, or else None.

    The result is None for a pipeline too, which hides which column is the exposure.
    """
    position = scope_of(model.regressor).exposure
    if model.steps or position is None or (column := columns[position]) not in wanted:
        return None
    in_order = isinstance(column, int) or offered == [None]
    return column if (len(offered) < len(wanted) if in_order else column not in offered) else None


def _matched(wanted: list[Any], offered: list[Hashable], remedy: str) -> dict[Any, Hashable]:
    """Map each `wanted` column to a layer: by name, or in order if either side has no names."""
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
        raise ValueError(f"The model needs values of {missing}. {remedy}")
    return {column: column for column in wanted}

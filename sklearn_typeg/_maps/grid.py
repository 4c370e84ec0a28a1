"""The cells of a map, and writing them to xarray by the CF conventions."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._checks import broadcast
from .._data.labels import moment
from .._data.points import WGS84
from .._data.shapes import transformer_between
from .._extras import geo_library
from .._typing import Array
from .._warnings import collecting_all
from .layers import Layer
from .reading import (
    as_dataset,
    counting_in,
    find_axes,
    grid_mapping,
    in_degrees,
    is_mapping,
    is_time,
    unit_of,
)

MAX_CELLS = 200_000_000
"""The most cells that a grid made from bounds and a spacing may have."""
_CELLS_ACROSS = 200
"""The default number of cells along a grid's longer side."""
_GRID_MAPPING = "spatial_ref"
"""The coordinate that holds the CRS, as GDAL and rioxarray name it."""


@dataclass(frozen=True)
class Grid:
    """The cells of a map, with their CRS and any raster layers that give them covariates."""

    x: Any
    """The x of the cells' centres, as a DataArray: 1-D, or 2-D on a curvilinear grid."""
    y: Any
    """The y of the cells' centres, as a DataArray: 1-D, or 2-D on a curvilinear grid."""
    dims: tuple[Hashable, Hashable]
    """The names of the dimensions of the rows and of the columns."""
    crs: Any
    """The grid's pyproj CRS, or None."""
    steps: Array | None = None
    """The signed step between cells along x and y, if known. It gives the cells a size even if the
    grid has a single row or column."""
    source: Any = None
    """The Dataset with the layers, if there is one."""
    labels: dict[Hashable, Any] = field(default_factory=dict)
    """Further coordinates that the result keeps."""

    @classmethod
    def regular(cls, bounds: Any, spacing: Any, crs: str | None, spherical: bool) -> "Grid":
        """A north-up grid that starts at the north-west corner of the bounds and covers them."""
        west, south, east, north = _checked(bounds)
        sides = np.array([east - west, north - south])
        spacing = sides.max() / _CELLS_ACROSS if spacing is None else spacing
        spacing = broadcast("spacing", spacing, (2,))
        if not (np.isfinite(spacing) & (spacing > 0)).all():
            raise ValueError(f"spacing must be positive; got {spacing.tolist()}.")
        counts = np.maximum(np.ceil(sides / spacing - 1e-6), 1)
        if counts.prod() > MAX_CELLS:
            raise ValueError(
                f"That spacing makes {counts.prod():,.0f} cells, beyond the limit of "
                f"{MAX_CELLS:,}. It is in the coordinates' units, or in degrees on the sphere."
            )
        x, y = ((np.arange(count) + 0.5) * step for count, step in zip(counts, spacing))
        x, y, xarray = west + x, north - y, geo_library("xarray", "predict_grid")
        centres = {"x": x, "y": y[np.abs(y) <= 90] if spherical else y}
        x, y = (xarray.DataArray(values, dims=name, name=name) for name, values in centres.items())
        return cls(x, y, ("y", "x"), _parsed(crs), spacing * [1, -1])

    @classmethod
    def like(cls, given: Any, model_crs: str | None) -> "Grid":
        """The grid of a `given` raster, which has the model's CRS unless it states another."""
        dataset = as_dataset(given)
        straight, curved = find_axes(dataset, 1), find_axes(dataset, 2)
        if (axes := straight or curved) is None:
            raise ValueError(
                "like must have dimensions x and y, or lon and lat, with the centres of the cells "
                "as their coordinates, or else two-dimensional coordinates of those names. Its "
                f"dimensions are {list(dataset.dims)} and its coordinates {list(dataset.coords)}."
            )
        crs, mapping = grid_mapping(dataset, axes[0])
        # Beside longitudes and latitudes, an x and a y without a CRS may be mere indices.
        x, y = curved if curved and crs is None and model_crs and in_degrees(curved[0]) else axes
        dims = (y.name, x.name) if x.ndim == 1 else x.dims
        labels = {
            dim: dataset[dim].variable for dim in dims if x.ndim > 1 and dim in dataset.coords
        }
        if crs is None or (x.ndim == 2 and not _is_lonlat(crs)):
            fallback = crs or _parsed(model_crs)
            on_globe = fallback is not None and in_degrees(x) and not _is_lonlat(fallback)
            crs = _parsed(WGS84) if on_globe else fallback
        return cls(x, y, dims, crs, _steps(x, y, mapping), dataset, labels)

    @property
    def shape(self) -> tuple[int, int]:
        sizes = {**self.x.sizes, **self.y.sizes}
        return sizes[self.dims[0]], sizes[self.dims[1]]

    @property
    def layers(self) -> list[Hashable]:
        """The names of the raster's data variables, other than its axes and grid mappings."""
        return self._among(self.source.data_vars) if self.source is not None else []

    @property
    def selected(self) -> list[Hashable]:
        """The names of further coordinates, such as the depth that ``sel`` leaves behind."""
        return self._among(self.source.coords) if self.source is not None else []

    @property
    def times(self) -> Any:
        """The raster's time dimension, as a coordinate; None if there is none."""
        for dim, coordinate in self.source.coords.items() if self.source is not None else ():
            if coordinate.dims == (dim,) and dim not in self.dims and is_time(coordinate):
                return coordinate
        return None

    def keeping(self, names: Collection[Hashable]) -> "Grid":
        """A copy of the grid without the extra dimensions that none of the named layers has.

        Layers along those dimensions are dropped with them.
        """
        if self.source is None:
            return self
        used = {
            dim for name in self.source.variables.keys() & names for dim in self.source[name].dims
        }
        unused = [dim for dim in self.source.dims if dim not in (*used, *self.dims)]
        return replace(self, source=self.source.drop_dims(unused))

    def at(self, time: Any) -> "Grid":
        """The grid with its layers selected at `time`; unchanged if they have no times."""
        if time is None or (times := self.times) is None:
            return self
        have, (wanted,) = (
            _as_times(np.asarray(times.to_index())),
            _as_times(np.ravel(np.asarray(time))),
        )
        dated = have.dtype.kind == "M"
        comparable = dated == (wanted.dtype.kind == "M") and wanted.dtype.kind in "fiuM"
        if not (comparable and len(found := np.flatnonzero(have == wanted))):
            raise ValueError(
                f"like has no layer for the time {wanted}; its own run from {have.min()} to "
                f"{have.max()}. Give times that it has, or fill it in with interp or reindex."
            )
        return replace(self, source=self.source.isel({times.name: found[0]}))

    def within(self, bounds: Any) -> "Grid":
        """The grid cropped to the cells whose centres lie within the bounds.

        A curvilinear grid keeps every row and column that has such a cell.
        """
        west, south, east, north = _checked(bounds)
        x, across = self.x.variable, self.y.variable
        inside = (west <= x) & (x <= east)
        if self.crs is not None and self.crs.is_geographic:
            turned = x.copy(data=(x.values - west) % 360 + west)
            if ((turned <= east) & ~inside).any():
                x, inside = turned, turned <= east
        inside = inside & (south <= across) & (across <= north)
        if not inside.any():
            raise ValueError("bounds hold no cell of like. Give them in the CRS of like.")
        rows, columns = self.dims
        kept = {
            rows: np.flatnonzero(inside.any(columns)),
            columns: np.flatnonzero(inside.any(rows)),
        }
        if x is not self.x.variable and x.ndim == 1:
            kept[columns] = kept[columns][np.unique(x.values[kept[columns]], return_index=True)[1]]
        renamed = geo_library("xarray", "predict_grid").DataArray(
            x.to_base_variable(), name=self.x.name
        )
        x, y, source = (
            array.isel(kept, missing_dims="ignore") for array in (renamed, self.y, self.source)
        )
        labels = {dim: array[kept[dim]] for dim, array in self.labels.items()}
        return replace(self, x=x, y=y, source=source, labels=labels)

    def values(self, name: Hashable) -> Array:
        """A layer's values in the grid's shape, with NaN for no data and any packing undone."""
        return Layer.of(self.source, name).values(dict(zip(self.dims, self.shape)))

    def places(self, rows: Array, columns: Array, crs: Any) -> Array:
        """The x and y of the centres of the cells at `rows` and `columns`, shape (n, 2).

        They are reprojected to `crs` if both CRSs are known, and are not finite beyond its edge.
        """
        sizes = dict(zip(self.dims, self.shape))
        x, y = (
            coordinate.variable.to_base_variable().set_dims(sizes).values[rows, columns]
            * np.float64(unit_of(coordinate, self.crs))
            for coordinate in (self.x, self.y)
        )
        if crs is not None and self.crs is not None and self.crs != crs:
            x, y = transformer_between(self.crs, crs).transform(x, y)
        return np.column_stack([x, y])

    def cells_at(self, places: Array, crs: Any) -> tuple[Array, Array]:
        """The row and the column of the cell that holds each place, or -1 outside the grid."""
        if self.x.ndim > 1 or self.steps is None:
            raise ValueError(
                "To be averaged, like must be a rectangular grid of more than one row and column. "
                "Reproject a rotated or curvilinear raster first."
            )
        x, y = places.T
        if crs is not None and self.crs is not None and self.crs != crs:
            x, y = transformer_between(crs, self.crs).transform(x, y)
        x, y = x / unit_of(self.x, self.crs), y / unit_of(self.y, self.crs)
        if self.crs is not None and self.crs.is_geographic:
            west = float(self.x.min()) - abs(self.steps[0]) / 2
            x = (x - west) % 360 + west
        return _cell(y, self.y.values, self.steps[1]), _cell(x, self.x.values, self.steps[0])

    def dataset(self, maps: dict[str, Array], outputs: list[Any] | None, time: Any) -> Any:
        """Build an xarray Dataset with CF attributes from `maps`, each of shape (p, times, y, x).

        The output axis is dropped without `outputs`, and the time axis unless `time` is a sequence.
        """
        xarray, coords = geo_library("xarray", "predict_grid"), dict(self.labels)
        axes = {"X": {"axis": "X"}, "Y": {"axis": "Y"}}
        if self.crs is not None:
            # GDAL ignores the units of the axes, so the CRS itself must count in them.
            crs = counting_in(self.crs, unit_of(self.x, self.crs))
            with collecting_all():  # What CF's parameters cannot say is in the well-known text.
                axes |= {attrs["axis"]: attrs for attrs in crs.cs_to_cf() if "axis" in attrs}
                coords[_GRID_MAPPING] = ((), 0, crs.to_cf() | self._geotransform())
        for axis, array in (("Y", self.y), ("X", self.x)):
            units = {"units": array.attrs["units"]} if unit_of(array, self.crs) != 1 else {}
            attributes = axes[axis] | units if array.ndim == 1 else array.attrs
            coords[array.name] = (array.dims, np.asarray(array, float), attributes)
        dataset = xarray.Dataset(
            {k: (("output", "time", *self.dims), array) for k, array in maps.items()}, coords
        )
        dataset = dataset.assign_coords(output=outputs) if outputs else dataset.isel(output=0)
        if time is not None:
            dataset = dataset.assign_coords(time=_as_times(np.ravel(np.asarray(time))))
        dataset = dataset if np.ndim(time) else dataset.isel(time=0)
        for variable in dataset.data_vars.values():
            variable.encoding["_FillValue"] = np.nan
            if self.crs is not None:
                variable.encoding["grid_mapping"] = _GRID_MAPPING
        return dataset

    def _among(self, variables: Any) -> list[Hashable]:
        """The names of the `variables` that are neither the grid's axes nor a grid mapping."""
        placing = {self.x.name, self.y.name, *self.dims}
        return [name for name, x in variables.items() if not (name in placing or is_mapping(x))]

    def _geotransform(self) -> dict[str, str]:
        """GDAL's GeoTransform attribute: the outer corner of the first cell, and the steps."""
        if self.steps is None:
            return {}
        (dx, dy), x, y = self.steps, self.x.values[0], self.y.values[0]
        numbers = x - dx / 2, dx, 0, y - dy / 2, 0, dy
        return {"GeoTransform": " ".join(repr(float(number)) for number in numbers)}


def _parsed(crs: str | None) -> Any:
    return None if crs is None else geo_library("pyproj", "A grid with a CRS").CRS(crs)


def _is_lonlat(crs: Any) -> bool:
    """Whether a CRS has true longitudes and latitudes, unlike a geographic rotated-pole CRS."""
    return bool(crs.is_geographic and not crs.is_derived)


def _steps(x: Any, y: Any, mapping: dict[str, Any]) -> Array | None:
    """The mean signed step between cells along x and y; None if curvilinear or unknown.

    An axis with a single cell takes its step from GDAL's GeoTransform in the grid `mapping`.
    """
    if x.ndim > 1:
        return None
    stated = np.array(str(mapping.get("GeoTransform", "nan " * 6)).split(), float)[[1, 5]]
    steps = [
        np.diff(axis.values).mean() if axis.size > 1 else stated_step
        for axis, stated_step in zip((x, y), stated)
    ]
    return np.array(steps, float) if np.isfinite(steps).all() else None


def _cell(places: Array, centres: Array, step: float) -> Array:
    """The index of the cell that holds each place along one axis, or -1 outside the cells."""
    order = np.argsort(centres)
    ordered, half = centres[order].astype(float), abs(step) / 2
    edges = np.hstack([ordered[0] - half, (ordered[1:] + ordered[:-1]) / 2, ordered[-1] + half])
    return np.hstack([-1, order, -1])[np.searchsorted(edges, places)]


def _as_times(given: Array) -> Array:
    """Convert dates of any type to NumPy's datetime64, and leave numbers unchanged."""
    if given.dtype.kind in "fiuM" or moment(given[0]) is None:
        return given
    return np.array([moment(date) for date in given], "datetime64[us]")


def _checked(bounds: Any) -> Array:
    """Check the argument `bounds`, and return it as the array (west, south, east, north)."""
    edges = broadcast("bounds", bounds, (4,))
    if not (np.isfinite(edges).all() and (edges[:2] <= edges[2:]).all() and np.ndim(bounds)):
        raise ValueError(
            f"bounds must be (west, south, east, north); got {bounds!r}. Across the date line, "
            "let east exceed 180."
        )
    return edges

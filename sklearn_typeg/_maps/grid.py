"""Rectangular grids, read from xarray and written to it by the CF conventions."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._checks import broadcast
from .._data.labels import moment
from .._extras import geo_library
from .._typing import Array

MAX_CELLS = 200_000_000
_CELLS_ACROSS = 200
"""Along the longer side, by default."""
_AXIS_NAMES = {
    "X": {"x", "lon", "long", "longitude", "east", "easting"},
    "Y": {"y", "lat", "latitude", "north", "northing"},
}
_GRID_MAPPING = "spatial_ref"
"""The coordinate that holds the CRS, as GDAL and rioxarray name it."""


@dataclass(frozen=True)
class Grid:
    x: Array
    y: Array
    """The centres of the cells."""
    crs: Any
    dims: tuple[Hashable, Hashable] = ("y", "x")
    spacing: Array | None = None
    """Along x and y. It places a grid that has a single row or column."""
    layers: dict[Hashable, Any] = field(default_factory=dict)
    """DataArrays that broadcast to the grid."""

    @classmethod
    def regular(cls, bounds: Any, spacing: Any, crs: Any, spherical: bool) -> "Grid":
        """North up, from the north-west corner of the bounds, and large enough to cover them."""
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
        y = north - y
        return cls(west + x, y[np.abs(y) <= 90] if spherical else y, crs, spacing=spacing)

    @classmethod
    def like(cls, given: Any) -> "Grid":
        xarray = geo_library("xarray", "predict_grid")
        if isinstance(given, xarray.DataArray):
            dataset = xarray.Dataset({given.name: given})
        elif isinstance(given, xarray.Dataset):
            dataset = given
        else:
            raise ValueError(f"like must be an xarray Dataset or DataArray; got {type(given)}.")
        y, x = dims = _spatial_dims(dataset)
        mappings = [name for name, one in dataset.variables.items() if _wkt(one.attrs)]
        crs = _wkt(dataset[mappings[0]].attrs) if mappings else given.attrs.get("crs")
        layers = {name: dataset[name] for name in dataset.data_vars if name not in mappings}
        east, north = (np.asarray(dataset[dim], float) for dim in (x, y))
        return cls(east, north, crs, dims, layers=layers)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.y), len(self.x)

    def within(self, bounds: Any) -> "Grid":
        """The cells whose centres lie within the bounds."""
        west, south, east, north = _checked(bounds)
        inside = (south <= self.y) & (self.y <= north), (west <= self.x) & (self.x <= east)
        if not (inside[0].any() and inside[1].any()):
            raise ValueError("bounds hold no cell of like. Give them in the CRS of like.")
        kept = dict(zip(self.dims, inside))
        layers = {name: x.isel(kept, missing_dims="ignore") for name, x in self.layers.items()}
        return replace(self, y=self.y[inside[0]], x=self.x[inside[1]], layers=layers)

    def values(self, name: Hashable) -> Array:
        """One layer in the grid's shape, with any no-data code as NaN and any packing undone."""
        xarray, layer = geo_library("xarray", "predict_grid"), self.layers[name]
        if extra := [dim for dim in layer.dims if dim not in self.dims and layer.sizes[dim] > 1]:
            raise ValueError(
                f"The raster {name!r} also varies along {extra}. Select one layer with sel or "
                "isel, or make each a variable with to_dataset."
            )
        variable = layer.variable.squeeze([dim for dim in layer.dims if dim not in self.dims])
        if variable.attrs.get("nodata") is not None:
            variable.attrs = {"_FillValue": variable.attrs["nodata"]} | variable.attrs
        raw = xarray.Dataset({"layer": variable})
        decoded = xarray.decode_cf(raw, decode_times=False, decode_timedelta=False)["layer"]
        sizes = dict(zip(self.dims, self.shape))
        return np.asarray(decoded.variable.set_dims(sizes).values)

    def places(self, rows: Array, columns: Array, crs: str | None) -> Array:
        """The centres of some cells, in a model's CRS if both are known."""
        x, y = self.x[columns], self.y[rows]
        if crs is not None and self.crs != crs:
            pyproj = geo_library("pyproj", "A grid with a CRS")
            x, y = pyproj.Transformer.from_crs(self.crs, crs, always_xy=True).transform(x, y)
        return np.column_stack([x, y])

    def dataset(self, maps: dict[str, Array], outputs: list[Any] | None, time: Any) -> Any:
        """From arrays of shape (p, times, y, x). No `outputs`, or a single time, leaves no axis."""
        xarray, (y, x) = geo_library("xarray", "predict_grid"), self.dims
        axes = {"X": {"axis": "X"}, "Y": {"axis": "Y"}}
        coords: dict[Hashable, Any] = {}
        if self.crs is not None:
            crs = geo_library("pyproj", "A grid with a CRS").CRS(self.crs)
            axes |= {attrs["axis"]: attrs for attrs in crs.cs_to_cf() if "axis" in attrs}
            coords[_GRID_MAPPING] = ((), 0, crs.to_cf() | self._geotransform())
        coords |= {y: (y, self.y, axes["Y"]), x: (x, self.x, axes["X"])}
        dataset = xarray.Dataset(
            {k: (("output", "time", y, x), one) for k, one in maps.items()}, coords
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

    def _geotransform(self) -> dict[str, str]:
        """GDAL's: the outer corner of the first cell, and the steps."""
        if self.spacing is not None:
            dx, dy = self.spacing[0], -self.spacing[1]
        elif min(self.shape) > 1:
            dx, dy = np.diff(self.x).mean(), np.diff(self.y).mean()
        else:
            return {}
        numbers = self.x[0] - dx / 2, dx, 0, self.y[0] - dy / 2, 0, dy
        return {"GeoTransform": " ".join(repr(float(number)) for number in numbers)}


def _as_times(given: Array) -> Array:
    """Dates of any type as NumPy's, and numbers as they are."""
    if given.dtype.kind in "fiuM" or moment(given[0]) is None:
        return given
    return np.array([moment(one) for one in given], "datetime64[us]")


def _checked(bounds: Any) -> Array:
    edges = broadcast("bounds", bounds, (4,))
    if not (np.isfinite(edges).all() and (edges[:2] <= edges[2:]).all() and np.ndim(bounds)):
        raise ValueError(
            f"bounds must be (west, south, east, north); got {bounds!r}. Across the date line, "
            "let east exceed 180."
        )
    return edges


def _wkt(attributes: dict[Any, Any]) -> Any:
    return attributes.get("crs_wkt") or attributes.get("spatial_ref")


def _spatial_dims(dataset: Any) -> tuple[Hashable, Hashable]:
    """Those of y and of x, by their names or their CF attribute."""
    found = []
    for axis in "YX":
        fitting = [
            dim
            for dim in dataset.dims
            if dim in dataset.coords
            and (str(dim).lower() in _AXIS_NAMES[axis] or dataset[dim].attrs.get("axis") == axis)
        ]
        if len(fitting) != 1:
            raise ValueError(
                f"like must have dimensions x and y, or lon and lat, with the centres of the cells "
                f"as their coordinates; it has {list(dataset.dims)}. Rename them, and reproject a "
                "rotated raster."
            )
        found += fitting
    return found[0], found[1]

"""Reading a raster as xarray and rioxarray give it: its axes, its CRS and its layers' values.

xarray undoes packing and fill values, and pyproj reads the CRS. What is left to do here is to find
the attributes, which selecting, splitting and arithmetic leave in different places.
"""

import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._data.codes import check_covariate
from .._data.names import axis_of, is_geographic
from .._extras import geo_library
from .._typing import Array
from .._warnings import warn

_CODES, _PACKING = ("_FillValue", "missing_value", "nodata"), ("scale_factor", "add_offset")
_LIMITS = ("valid_range", "valid_min", "valid_max")
_OF_THE_VALUES = (*_CODES, *_PACKING, *_LIMITS, "scales", "offsets", "_Unsigned")
"""The attributes that say how stored numbers are read. Split bands leave them on the Dataset."""
_OF_A_CRS = ("crs_wkt", "spatial_ref", "grid_mapping_name")
_STANDARD_NAMES = {"longitude": "X", "projection_x_coordinate": "X", "grid_longitude": "X"}
_STANDARD_NAMES |= {"latitude": "Y", "projection_y_coordinate": "Y", "grid_latitude": "Y"}
_ROTATED = {"xc": "X", "yc": "Y"}
"""rioxarray's names for the cells of a rotated raster."""
_METRES = {"m": 1.0, "metre": 1.0, "meter": 1.0, "km": 1e3, "kilometre": 1e3, "kilometer": 1e3}
_NUMBER = re.compile(r"[-+]?\d[\d.]*(?:[eE][-+]?\d+)?")
_UNPACK = "Open the file with mask_and_scale=True"


def as_dataset(given: Any) -> Any:
    xarray = geo_library("xarray", "A raster")
    if isinstance(given, xarray.DataArray):
        named = given.name not in given.coords
        return xarray.Dataset({given.name if named else None: given})
    if not isinstance(given, xarray.Dataset):
        raise ValueError(f"like must be an xarray Dataset or DataArray; got {type(given)}.")
    return given


def find_axes(dataset: Any, ndim: int) -> tuple[Any, Any] | None:
    """The coordinates of x and of y: dimensions if `ndim` is 1, or arrays over two dimensions."""
    names = dataset.variables if ndim == 2 else [x for x in dataset.dims if x in dataset.coords]
    each = [dataset[name] for name in names if dataset[name].ndim == ndim]
    x, y = ([one for one in each if _axis(one) == axis] for axis in "XY")
    if len(x) == len(y) == 1 and (ndim == 1 or set(x[0].dims) == set(y[0].dims)):
        return x[0], y[0]
    return None


def in_degrees(axis: Any) -> bool:
    """Whether a coordinate says that it is a longitude or a latitude."""
    units = str(axis.attrs.get("units", "")).lower()
    return is_geographic(axis.name) or units.endswith(("_east", "_north", "_e", "_n"))


def unit_of(axis: Any, crs: Any) -> float:
    """That of a coordinate, in those of a pyproj CRS."""
    units = str(axis.attrs.get("units", "")).lower().removesuffix("s")
    if crs is None or not crs.is_projected:
        return 1.0
    if units in ("rad", "radian"):
        raise ValueError(
            f"The coordinate {axis.name!r} of like is an angle, but its CRS counts in lengths. "
            "Multiply x and y by the satellite's height, and set their units to 'm'."
        )
    return _METRES[units] / crs.axis_info[0].unit_conversion_factor if units in _METRES else 1.0


def grid_mapping(dataset: Any) -> tuple[Any, dict[str, Any]]:
    """The raster's pyproj CRS or None, and the attributes of the variable that gave it."""
    holders = [dataset, *dataset.data_vars.values()]
    named = {x.attrs.get("grid_mapping") or x.encoding.get("grid_mapping") for x in holders}
    named = {str(name).partition(":")[0].strip() for name in named if name}
    present = [name for name in sorted(named) if name in dataset.variables]
    if not named or not (present or "spatial_ref" not in dataset.variables):
        present = [name for name, one in dataset.variables.items() if is_mapping(one)]
    described = [dataset[name].attrs for name in present if is_mapping(dataset[name])]
    texts = [x.attrs["crs"] for x in holders if x.attrs.get("crs") is not None]
    if not (described or texts):
        if named and not present:
            warn(
                f"like names the grid mapping {min(named)!r} but lacks it, so it is taken to be in "
                "the model's CRS. Give the whole Dataset, or open it with decode_coords='all'."
            )
        return None, {}
    pyproj = geo_library("pyproj", "A raster with a CRS")
    try:
        found = list(map(pyproj.CRS.from_cf, described) if described else map(pyproj.CRS, texts))
    except (pyproj.exceptions.CRSError, KeyError) as error:
        raise ValueError(
            f"The grid mapping of like could not be read ({error}). Set it with rio.write_crs."
        ) from error
    if any(crs != found[0] for crs in found):
        raise ValueError(
            "The variables of like have different grid mappings. Keep those of one, or match the "
            "others to it with rio.reproject_match."
        )
    return found[0], described[0] if described else {}


def is_time(coordinate: Any) -> bool:
    """By its dates, its name or its CF attributes."""
    names = {str(coordinate.name).lower(), coordinate.attrs.get("standard_name")}
    return coordinate.dtype.kind == "M" or "time" in names or coordinate.attrs.get("axis") == "T"


def is_mapping(variable: Any) -> bool:
    return variable.size == 1 and any(name in variable.attrs for name in _OF_A_CRS)


@dataclass(frozen=True)
class Layer:
    """A variable of a raster, with the attributes that say how its numbers are read."""

    name: Hashable
    variable: Any
    attributes: dict[str, Any]
    band: int | None
    """Its number in the file, if that is still known."""

    @classmethod
    def of(cls, dataset: Any, name: Hashable) -> "Layer":
        """A variable that is as bare as splitting bands leaves one gets the Dataset's attributes.

        Beside bands that were read from a file, one that was not has been added since.
        """
        variable = dataset[name].variable
        added = any("source" in x.encoding for x in dataset.data_vars.values())
        added = added and "source" not in variable.encoding
        described = variable.attrs.keys() & _OF_THE_VALUES or variable.encoding.keys() & _PACKING
        split = name in dataset.data_vars and variable.ndim > 1 and not (described or added)
        attributes = dataset.attrs if split else variable.attrs
        selected = "band" in dataset.coords and dataset["band"].size == 1
        band = dataset["band"].item() if selected else name
        own = {key: attributes[key] for key in _OF_THE_VALUES if attributes.get(key) is not None}
        return cls(name, variable, own, band if isinstance(band, int) else None)

    def values(self, sizes: dict[Hashable, int]) -> Array:
        """In the shape of a grid, with no data as NaN and any packing undone."""
        variable = self.variable
        if extra := [dim for dim in variable.dims if dim not in sizes and variable.sizes[dim] > 1]:
            raise ValueError(
                f"{self._title} also varies along {extra}. Select one layer with sel or isel, or "
                "make each a variable with to_dataset."
            )
        variable = variable.squeeze([dim for dim in variable.dims if dim not in sizes])
        if variable.dtype.kind in "fiu":
            variable = variable.copy(data=self._decoded(np.asarray(variable.values)))
            remedy = "Mark it with the attribute _FillValue, or mask it with where."
            check_covariate(variable.values, self._title, remedy)
        return np.asarray(variable.set_dims(sizes).values)

    @property
    def _title(self) -> str:
        return "The raster" if self.name is None else f"The raster {self.name!r}"

    def _decoded(self, stored: Array) -> Array:
        own, packing = self.attributes, self._packing()
        codes = np.hstack([np.nan, *(own[key] for key in _CODES if key in own)]).astype(float)
        with np.errstate(over="ignore"):  # A code may have more digits than the data.
            missing = np.isin(
                stored, codes.astype(stored.dtype) if stored.dtype.kind == "f" else codes
            )
        unsigned = {key: own[key] for key in own.keys() & {"_Unsigned"} if stored.dtype.kind == "i"}
        still_packed = bool(packing) and self._is_packed(stored[~missing])
        values = _unpacked(stored, unsigned | (packing if still_packed else {}))
        missing |= self._invalid(values, unsigned, packing)
        return np.where(missing, np.nan, values) if missing.any() else values

    def _packing(self) -> dict[str, Any]:
        """The scale and the offset. rioxarray lists them by band if they differ between bands."""
        packing: dict[str, Any] = {}
        for key, listed, neutral in zip(_PACKING, ("scales", "offsets"), (1, 0)):
            each = np.ravel(self.attributes.get(listed, self.attributes.get(key, neutral)))
            by_band = dict(enumerate(each, 1))
            if len(set(each)) > 1 and self.band not in by_band:
                raise ValueError(
                    f"{self._title} is one of several bands with {listed} of their own, and it is "
                    f"no longer known which. {_UNPACK}, or select it with sel(band=...)."
                )
            if (value := by_band.get(self.band or 1, each[0])) != neutral:
                packing[key] = value
        return packing

    def _is_packed(self, stored: Array) -> bool:
        """Arithmetic keeps the attributes, so a layer that the user has unpacked still has them."""
        if stored.dtype.kind != "f" or self.variable.encoding.keys() & {"dtype", "rasterio_dtype"}:
            return True
        whole = not (stored[np.isfinite(stored)] % 1).any()
        state = "still packed" if whole else "unpacked already"
        warn(
            f"{self._title} has a scale_factor or add_offset, but is not of integers, as packed "
            f"data are. It is taken to be {state}. {_UNPACK}, or drop those attributes."
        )
        return whole

    def _invalid(self, values: Array, unsigned: dict[str, Any], packing: dict[str, Any]) -> Array:
        """Beyond the valid range, which is in stored numbers if it is in integers."""
        own, encoding = self.attributes, self.variable.encoding
        packing = packing or {key: encoding[key] for key in _PACKING if key in encoding}
        limits = own.get("valid_range", [own.get("valid_min"), own.get("valid_max")])
        if isinstance(limits, str):  # As the tags of a GeoTIFF are.
            limits = [int(x) if x.lstrip("+-").isdigit() else x for x in _NUMBER.findall(limits)]
        invalid = np.zeros(values.shape, bool)
        for side, limit in zip((-1, 1), map(np.asarray, limits)):
            if limit.dtype.kind in "iu":
                step, limit = packing.get("scale_factor", 1), _unpacked(limit, unsigned | packing)
                invalid |= side * (values - float(limit)) / step > (0.5 if packing else 0)
            elif limit.item() is not None:
                invalid |= side * (values - float(limit)) > 0
        return invalid


def _unpacked(stored: Array, attributes: dict[str, Any]) -> Array:
    if not attributes:
        return stored
    xarray = geo_library("xarray", "A raster")
    raw = xarray.Dataset({"layer": ("cell", stored.ravel(), attributes)})
    return np.asarray(xarray.decode_cf(raw)["layer"].values).reshape(stored.shape)


def _axis(coordinate: Any) -> str | None:
    """By its name, or by its CF attributes."""
    attributes = coordinate.attrs
    stated = attributes.get("axis") or _STANDARD_NAMES.get(attributes.get("standard_name"))
    return axis_of(coordinate.name) or _ROTATED.get(coordinate.name) or stated

"""Where a raster's cells lie: its axes, their unit and its CRS.

cf_xarray says what the CF attributes mean, and pyproj reads the CRS.
"""

import re
from collections.abc import Hashable
from typing import Any

from .._data.roles import axis_of, is_geographic
from .._extras import geo_library
from .._warnings import warn

_OF_A_CRS = ("crs_wkt", "spatial_ref", "grid_mapping_name")
"""The attributes that mark a variable as a grid mapping, which describes a CRS."""
_CF_KEYS = {"X": ("X", "longitude"), "Y": ("Y", "latitude")}
_ROTATED = {"xc": "X", "yc": "Y"}
"""rioxarray's names for the cells of a rotated raster."""
_FALSE_ORIGIN = {"false_easting", "false_northing"}


def as_dataset(given: Any) -> Any:
    """A raster as a Dataset, without the variables that hold the bounds of its cells."""
    xarray = geo_library("xarray", "A raster")
    geo_library("cf_xarray", "A raster")  # Importing it adds the accessor `cf`.
    if isinstance(given, xarray.DataArray):
        named = given.name not in given.coords
        given = xarray.Dataset({given.name if named else None: given})
    if not isinstance(given, xarray.Dataset):
        raise ValueError(f"like must be an xarray Dataset or DataArray; got {type(given)}.")
    return given.drop_vars({name for names in given.cf.bounds.values() for name in names})


def find_axes(dataset: Any, ndim: int) -> tuple[Any, Any] | None:
    """A raster's x and y coordinates, or None unless there is exactly one of each.

    They are dimension coordinates if `ndim` is 1, and 2-D arrays if it is 2.
    """
    names = dataset.variables if ndim == 2 else [x for x in dataset.dims if x in dataset.coords]
    candidates = [dataset[name] for name in names if dataset[name].ndim == ndim]
    x, y = (
        [array for array in candidates if (axis_of(array.name) or _ROTATED.get(array.name)) == axis]
        or [array for array in candidates if _is_marked(array, *keys)]
        for axis, keys in _CF_KEYS.items()
    )
    if len(x) == len(y) == 1 and (ndim == 1 or set(x[0].dims) == set(y[0].dims)):
        return x[0], y[0]
    return None


def in_degrees(x: Any) -> bool:
    """Whether the coordinate x is a longitude, by its name or its CF attributes."""
    return is_geographic(x.name) or _is_marked(x, "longitude")


def is_time(coordinate: Any) -> bool:
    """Whether a coordinate holds times, by its dates, its name or its CF attributes."""
    named = str(coordinate.name).lower() == "time"
    return coordinate.dtype.kind == "M" or named or _is_marked(coordinate, "T")


def is_mapping(variable: Any) -> bool:
    """Whether a variable is a CF grid mapping, which only describes a CRS."""
    return variable.size == 1 and any(name in variable.attrs for name in _OF_A_CRS)


def unit_of(axis: Any, crs: Any) -> float:
    """A coordinate's unit as a multiple of a projected CRS's unit; 1 if either is unknown."""
    if crs is None or not crs.is_projected or (metres := _metres_of(axis)) is None:
        return 1.0
    ratio = metres / crs.axis_info[0].unit_conversion_factor
    return 1.0 if abs(ratio - 1) < 1e-5 else float(ratio)  # The US survey foot counts as a foot.


def counting_in(crs: Any, unit: float) -> Any:
    """A copy of a projected CRS whose unit of length is `unit` times the original's."""
    if unit == 1:
        return crs
    metres = unit * crs.axis_info[0].unit_conversion_factor
    name = "kilometre" if metres == 1000 else f"{metres:.10g} metre"
    length = {"type": "LinearUnit", "name": name, "conversion_factor": metres}
    pyproj = geo_library("pyproj", "A raster with a CRS")
    flat = pyproj.CRS(crs).to_2d()
    described = (flat.source_crs if flat.is_bound else flat).to_json_dict()
    described.pop("id", None)
    for axis in described["coordinate_system"]["axis"]:
        axis["unit"] = length
    for parameter in described["conversion"]["parameters"]:
        if parameter.get("unit") == "metre":  # CF gives the false origin in the axes' unit.
            parameter.update(value=parameter["value"] / metres, unit=length)
    whole = flat.to_json_dict() | {"source_crs": described} if flat.is_bound else described
    return pyproj.CRS.from_json_dict(whole)


def grid_mapping(dataset: Any, x: Any) -> tuple[Any, dict[str, Any]]:
    """The pyproj CRS of a raster's coordinate x, or None, and the grid mapping's attributes."""
    holders = [dataset, *dataset.data_vars.values()]
    described = [dataset[name].attrs for name in _mapping_names(dataset, holders, x)]
    texts = [holder.attrs["crs"] for holder in holders if holder.attrs.get("crs") is not None]
    if not (described or texts):
        return None, {}
    pyproj = geo_library("pyproj", "A raster with a CRS")
    try:
        found = [pyproj.CRS.from_cf(_in_metres(attrs, x)) for attrs in described]
        found = found or list(map(pyproj.CRS, texts))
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


def _mapping_names(dataset: Any, holders: list[Any], x: Any) -> list[Hashable]:
    """The names of the grid mappings that the `holders` (Dataset and variables) state for x.

    If they state none, or only missing ones while "spatial_ref" is present, all the Dataset's grid
    mappings are returned.
    """
    mappings = {name: array for name, array in dataset.variables.items() if is_mapping(array)}
    stated = {
        holder.attrs.get("grid_mapping") or holder.encoding.get("grid_mapping")
        for holder in holders
    }
    texts, names = sorted(str(text).strip() for text in stated if text), []
    for text in texts:
        if ":" in text:  # CF's extended form pairs several mappings with their coordinates.
            probe = type(dataset)(mappings | {"layer": ((), 0, {"grid_mapping": text})})
            names += [
                pair.array.name for pair in probe.cf.grid_mappings if x.name in pair.coordinates
            ]
        elif text in mappings:
            names.append(text)
    if names or (mappings and any(":" in text for text in texts)):
        return names
    if not texts or "spatial_ref" in mappings:
        return list(mappings)
    if not any(holder.attrs.get("crs") is not None for holder in holders):
        warn(
            f"like names the grid mapping {texts[0]!r} but lacks it, so it is taken to be in "
            "the model's CRS. Give the whole Dataset, or open it with decode_coords='all'."
        )
    return []


def _in_metres(mapping: dict[str, Any], x: Any) -> dict[str, Any]:
    """A grid mapping's attributes with the false easting and northing converted to metres.

    CF gives them in the unit of the axes, but pyproj takes them for metres.
    """
    origin = mapping.keys() & _FALSE_ORIGIN if x.ndim == 1 else set()
    return mapping | {key: float(mapping[key]) * (_metres_of(x) or 1) for key in origin}


def _metres_of(axis: Any) -> float | None:
    """A projected coordinate's unit in metres, by PROJ's list; None if it states no unit."""
    stated = str(axis.attrs.get("units", "")).strip()
    if stated in ("", "1"):
        return None
    factor, name = re.findall(r"(\d[\d.]*(?:e[-+]?\d+)?)? *(.*)", stated.lower())[0]
    name = name.replace("_", " ").replace("meter", "metre").replace("feet", "foot")
    units = geo_library("pyproj.database", "A raster with a CRS").get_units_map(category="linear")
    for unit in units.values():
        if name.removesuffix("s") in (unit.name.lower(), unit.proj_short_name):
            return float(factor or 1) * float(unit.conv_factor)
    raise ValueError(
        f"The coordinate {axis.name!r} of like has the units {stated!r}, but its CRS counts in "
        "lengths. Convert x and y to metres, and set their units to 'm'. For a satellite's "
        "scanning angles, multiply them by its height."
    )


def _is_marked(variable: Any, *keys: str) -> bool:
    """Whether a variable's CF attributes make it any of these axes or coordinates."""
    probe = geo_library("xarray", "A raster").Dataset(coords={"v": ((), 0, variable.attrs)})
    return not {*probe.cf.axes, *probe.cf.coordinates}.isdisjoint(keys)

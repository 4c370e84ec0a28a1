"""Decoding the values of a raster's layers: no-data codes, packing and valid ranges.

xarray undoes packing and fill values. This module finds the attributes that say how, which
selecting and splitting bands leave in different places, and detects attributes that arithmetic on
the layer has made stale.
"""

import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._extras import geo_library
from .._typing import Array
from .._warnings import warn

_CODES, _PACKING = ("_FillValue", "missing_value", "nodata"), ("scale_factor", "add_offset")
_LIMITS = ("valid_range", "valid_min", "valid_max")
_OF_THE_VALUES = (*_CODES, *_PACKING, *_LIMITS, "scales", "offsets", "_Unsigned")
"""The attributes that say how stored numbers are read. Split bands leave them on the Dataset."""
_NUMBER = re.compile(r"[-+]?\d[\d.]*(?:[eE][-+]?\d+)?")
_UNPACK = "Open the file with mask_and_scale=True"


def title_of(name: Hashable) -> str:
    """What messages call a layer."""
    return "The raster" if name is None else f"The raster {name!r}"


@dataclass(frozen=True)
class Layer:
    """A variable of a raster, with the attributes that say how its numbers are read."""

    name: Hashable
    variable: Any
    attributes: dict[str, Any]
    band: int | None
    """The layer's band number in its file, counted from 1, if that is still known."""

    @classmethod
    def of(cls, dataset: Any, name: Hashable) -> "Layer":
        """Take a variable from a Dataset, with the attributes that say how to decode it.

        Splitting bands leaves those attributes on the Dataset, so a variable without any gets the
        Dataset's. The exception is a variable that was not read from a file while others were: it
        was added later.
        """
        variable = dataset[name].variable
        added = any("source" in x.encoding for x in dataset.data_vars.values())
        added = added and "source" not in variable.encoding
        described = variable.attrs.keys() & _OF_THE_VALUES or variable.encoding.keys() & _PACKING
        split = name in dataset.data_vars and variable.ndim > 1 and not (described or added)
        attributes = dataset.attrs if split else variable.attrs
        selected = "band" in dataset.coords and dataset["band"].size == 1
        band = dataset["band"].item() if selected else name
        decoding = {
            key: attributes[key] for key in _OF_THE_VALUES if attributes.get(key) is not None
        }
        return cls(name, variable, decoding, band if isinstance(band, int) else None)

    def values(self, sizes: dict[Hashable, int]) -> Array:
        """The layer's values in a grid's shape, with NaN for no data and any packing undone."""
        variable = self.variable
        if extra := [dim for dim in variable.dims if dim not in sizes and variable.sizes[dim] > 1]:
            raise ValueError(
                f"{self._title} also varies along {extra}. Select one layer with sel or isel, or "
                "make each a variable with to_dataset."
            )
        variable = variable.squeeze([dim for dim in variable.dims if dim not in sizes])
        if variable.dtype.kind in "fiu":
            variable = variable.copy(data=self._decoded(np.asarray(variable.values)))
        return np.asarray(variable.set_dims(sizes).values)

    @property
    def _title(self) -> str:
        return title_of(self.name)

    def _decoded(self, stored: Array) -> Array:
        """Unpack the `stored` numbers, and put NaN for no-data codes and invalid values."""
        attrs, packing = self.attributes, self._packing()
        codes = np.hstack([np.nan, *(attrs[key] for key in _CODES if key in attrs)]).astype(float)
        with np.errstate(over="ignore"):  # A code may have more digits than the data.
            missing = np.isin(
                stored, codes.astype(stored.dtype) if stored.dtype.kind == "f" else codes
            )
        unsigned = {
            key: attrs[key] for key in attrs.keys() & {"_Unsigned"} if stored.dtype.kind == "i"
        }
        still_packed = bool(packing) and self._is_packed(stored[~missing])
        values = _unpacked(stored, unsigned | (packing if still_packed else {}))
        invalid = self._invalid(values, unsigned, packing) & ~missing
        if invalid.any() and (still_packed or self._trusts_range(values[~missing], invalid.sum())):
            missing |= invalid
        return np.where(missing, np.nan, values) if missing.any() else values

    def _packing(self) -> dict[str, Any]:
        """The layer's scale_factor and add_offset, where they are not 1 and 0.

        rioxarray lists them by band if they differ between bands.
        """
        packing: dict[str, Any] = {}
        for key, listed, neutral in zip(_PACKING, ("scales", "offsets"), (1, 0)):
            numbers = np.ravel(self.attributes.get(listed, self.attributes.get(key, neutral)))
            by_band = dict(enumerate(numbers, 1))
            if len(set(numbers)) > 1 and self.band not in by_band:
                raise ValueError(
                    f"{self._title} is one of several bands with {listed} of their own, and it is "
                    f"no longer known which. {_UNPACK}, or select it with sel(band=...)."
                )
            if (value := by_band.get(self.band or 1, numbers[0])) != neutral:
                packing[key] = value
        return packing

    def _is_packed(self, stored: Array) -> bool:
        """Whether the `stored` numbers are still packed; warns if that has to be guessed.

        Arithmetic keeps the packing attributes, so a layer that the user has unpacked still has
        them.
        """
        if stored.dtype.kind != "f" or self.variable.encoding.keys() & {"dtype", "rasterio_dtype"}:
            return True
        whole = not (stored[np.isfinite(stored)] % 1).any()
        state = "still packed" if whole else "unpacked already"
        warn(
            f"{self._title} has a scale_factor or add_offset, but is not of integers, as packed "
            f"data are. It is taken to be {state}. {_UNPACK}, or drop those attributes."
        )
        return whole

    def _trusts_range(self, values: Array, n_invalid: int) -> bool:
        """Whether the valid range still applies, given that `n_invalid` values lie outside it.

        Arithmetic, ``where`` and ``astype`` keep a variable's attributes, but drop its encoding.
        """
        if self.variable.encoding:
            return True
        if n_invalid == np.isfinite(values).sum():  # A range that excludes all values is stale.
            return False
        trusted = values.dtype.kind != "f"  # A change of units seldom leaves integers.
        warn(
            f"{self._title} has {n_invalid:,} cell(s) outside its valid range, which may be "
            f"outdated, since the layer is not as it was read. They are "
            f"{'blank' if trusted else 'kept'}. Mask any invalid cells with where, and then call "
            "drop_attrs on the layer."
        )
        return trusted

    def _invalid(self, values: Array, unsigned: dict[str, Any], packing: dict[str, Any]) -> Array:
        """A mask of the unpacked `values` that lie outside the layer's valid range.

        Limits that are integers refer to the stored numbers, and so are unpacked first.
        """
        attrs, encoding = self.attributes, self.variable.encoding
        packing = packing or {key: encoding[key] for key in _PACKING if key in encoding}
        limits = attrs.get("valid_range", [attrs.get("valid_min"), attrs.get("valid_max")])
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
    """Decode stored numbers by the given CF attributes, through xarray."""
    if not attributes:
        return stored
    xarray = geo_library("xarray", "A raster")
    raw = xarray.Dataset({"layer": ("cell", stored.ravel(), attributes)})
    return np.asarray(xarray.decode_cf(raw)["layer"].values).reshape(stored.shape)

"""The data sets that ship with the package."""

import csv
from importlib import resources
from typing import Any

import numpy as np
from sklearn.utils import Bunch

_PACIFIC_NORTHWEST = """\
Errors of 48-hour weather forecasts at 157 stations in the North American Pacific Northwest, on
18 December 2003: pressure in Pa and temperature in degrees Celsius, by longitude and latitude.

Credit: Cliff Mass and Jeff Baars, University of Washington; Gneiting, Kleiber and Schlather
(2010). Source: the data set `weather` of the R package RandomFields, under the GPL, version 3
or later.
"""
_MEUSE = """\
Heavy metals, in mg/kg, in the topsoil at 155 sites on a flood plain of the river Meuse.
Coordinates are metres. The covariates are `elev`, the height above the river bed in metres, and
`dist`, the distance to the river scaled to between 0 and 1.

Credit: Ruud van Rijn and Mathieu Rikken; compiled by Edzer Pebesma. Source: the data set `meuse`
of the R package sp, under the GPL, version 2 or later.
"""
_SIC2004 = """\
Gamma dose rates, in nSv/h, at 1,008 stations in Germany: a routine day (`dayx`), and the same
day with a simulated release (`joker`). Coordinates are metres. The Spatial Interpolation
Comparison 2004 gave 200 stations for training and kept 808 for testing.

Credit: the German Federal Office for Radiation Protection; Spatial Interpolation Comparison 2004.
Source: the data set `sic2004` of the R package gstat, under the GPL, version 2 or later.
"""


def load_pacific_northwest(*, return_X_y: bool = False, as_frame: bool = False) -> Any:
    """Forecast errors of pressure and temperature at 157 stations.

    Parameters
    ----------
    return_X_y : bool, default=False
        Return ``(data, target)`` alone.
    as_frame : bool, default=False
        Give pandas objects.

    Returns
    -------
    Bunch or tuple
        ``data`` (lon, lat), ``target`` (pressure, temperature), ``feature_names``,
        ``target_names``, ``frame``, and ``DESCR`` with the credit, source and licence.
    """
    features, targets = ["lon", "lat"], ["pressure", "temperature"]
    bunch = _bunch(_read("pacific_northwest"), features, targets, _PACIFIC_NORTHWEST, as_frame)
    return (bunch.data, bunch.target) if return_X_y else bunch


def load_meuse(*, return_X_y: bool = False, as_frame: bool = False) -> Any:
    """Four heavy metals at 155 sites on a flood plain.

    The arguments are those of `load_pacific_northwest`.

    Returns
    -------
    Bunch or tuple
        ``data`` is (x, y) and ``target`` is (cadmium, copper, lead, zinc). ``covariates`` has
        (elev, dist), to add to X if wanted.
    """
    columns = _read("meuse")
    bunch = _bunch(columns, ["x", "y"], ["cadmium", "copper", "lead", "zinc"], _MEUSE, as_frame)
    bunch.covariates = _select(columns, ["elev", "dist"], as_frame)
    if as_frame:
        bunch.frame = bunch.frame.join(bunch.covariates)
    return (bunch.data, bunch.target) if return_X_y else bunch


def load_sic2004(*, return_X_y: bool = False, as_frame: bool = False) -> Any:
    """Gamma dose rates at 1,008 stations, on a routine day and with a simulated release.

    The arguments are those of `load_pacific_northwest`.

    Returns
    -------
    Bunch or tuple
        ``data`` is (x, y) and ``target`` is (dayx, joker). ``train`` marks the comparison's 200
        training stations, which come first.
    """
    columns = _read("sic2004")
    bunch = _bunch(columns, ["x", "y"], ["dayx", "joker"], _SIC2004, as_frame)
    bunch.train = np.array(columns["split"]) == "train"
    if as_frame:
        bunch.frame["split"] = columns["split"]
    return (bunch.data, bunch.target) if return_X_y else bunch


def _read(name: str) -> dict[str, list[str]]:
    """A bundled CSV file's columns, as lists of text by column name."""
    text = (resources.files(__package__) / "data" / f"{name}.csv").read_text(encoding="utf-8")
    return {column[0]: list(column[1:]) for column in zip(*csv.reader(text.splitlines()))}


def _select(columns: dict[str, list[str]], names: list[str], as_frame: bool) -> Any:
    """The named columns as a float array, or with `as_frame` as a pandas DataFrame."""
    numbers = np.array([columns[name] for name in names], dtype=float).T.copy()
    if not as_frame:
        return numbers
    try:
        import pandas
    except ImportError as error:
        raise ImportError("as_frame=True needs pandas. Install it, or use arrays.") from error
    return pandas.DataFrame(numbers, columns=names)


def _bunch(
    columns: dict[str, list[str]],
    features: list[str],
    targets: list[str],
    text: str,
    as_frame: bool,
) -> Bunch:
    """A data set as scikit-learn's loaders give it, with `text` as its ``DESCR``."""
    return Bunch(
        data=_select(columns, features, as_frame),
        target=_select(columns, targets, as_frame),
        frame=_select(columns, features + targets, True) if as_frame else None,
        feature_names=features,
        target_names=targets,
        DESCR=text,
    )

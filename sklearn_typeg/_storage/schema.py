"""The present format: every stored key. The keys stay, whatever becomes of the classes."""

from .._data.blind_spots import BlindSpots
from .._data.clock import Clock
from .._data.encoding import Encoding
from .._data.link import Link
from .._data.plots import Plots
from .._data.region import Region
from .._data.roles import Roles
from .._data.times import TimeColumn
from .._description.conditional import ConditionalField
from .._description.matern import MaternField
from .._description.multivariate import MultivariateField
from .._description.parts import (
    Anisotropy,
    Domain,
    LastingField,
    LocalScale,
    LongRange,
    SiteEffects,
    Smoothness,
    Time,
)
from .._description.system import SPDESystem
from .._description.type_g import TypeGField
from .._distribution import Warp
from .._fitted.deferred import Deferred
from .._fitted.kriging import FittedKriging, KrigingColumns
from .._fitted.model import FittedModel
from .._fitted.seasonal import FittedTrend
from .._fitted.separate import SeparateModels
from .._inference.data import Data, Sites
from .._inference.posterior import Mixing
from .._inference.problem import Solution
from .._mesh import Frame, Triangulation
from .._model.nugget import Nugget
from .._model.parameters import Parameter, Space
from .._model.rational import Rational
from .._windows.boxes import Boxes
from .._windows.fitted import FittedWindows
from .._windows.layout import Layout, Rows
from .._windows.task import Window
from .._windows.tiling import Tiling
from .records import Each, Named, OneOf, Record

_MESH = Record(Triangulation, "points cells metric reach")
_NUGGET = Record(Nugget, "n_outputs correlated heavy_tailed")
_ANISOTROPY = Record(Anisotropy, "wanted reason used by_metric metric errors")
_RATIONAL = Record(Rational, "kappa sigma softness second_kappa second_sigma")
_PARTS = Each(
    OneOf(
        smoothness=Record(
            Smoothness,
            "wanted reason used nu estimated errors",
            approximations=Each(_RATIONAL, tuple),
            mesh=_MESH,
        ),
        anisotropy=_ANISOTROPY,
        local_scale=Record(LocalScale, "wanted reason used logs freedom", mesh=_MESH),
        long_range=Record(LongRange, "wanted reason used", mesh=_MESH),
        time=Record(Time, "wanted reason used knots"),
        site_effects=Record(SiteEffects, "wanted reason used sites"),
        lasting_field=Record(LastingField, "wanted reason used"),
        domain=Record(Domain, "wanted reason used kappas"),
    ),
    tuple,
)
_AUTOMATIC = {"open": "automatic"}
_DESCRIPTION = OneOf(
    matern=Record(
        MaternField,
        "own_mesh nu dimension dependence",
        renamed=_AUTOMATIC,
        parts=_PARTS,
        nugget=_NUGGET,
        mesh=_MESH,
    ),
    type_g=Record(
        TypeGField,
        "own_mesh nu dimension dependence laws construction shrinkage discrete",
        renamed=_AUTOMATIC,
        parts=_PARTS,
        nugget=_NUGGET,
        mesh=_MESH,
    ),
    system=Record(
        SPDESystem,
        "own_mesh alpha order dimension full tied",
        renamed=_AUTOMATIC,
        nugget=_NUGGET,
        mesh=_MESH,
    ),
    multivariate=Record(
        MultivariateField,
        "name dimension correlation latitude spherical",
        renamed=_AUTOMATIC,
        anisotropy=_ANISOTROPY,
        nugget=_NUGGET,
    ),
    conditional=Record(
        ConditionalField,
        "interaction edges latitude",
        renamed=_AUTOMATIC,
        nugget=_NUGGET,
        mesh=_MESH,
    ),
)
_DATA = Record(Data, "y known bounds", sites=Record(Sites, "points design replicate time patch"))
_SOLUTION = Record(
    Solution,
    "x beta n_iter converged log_likelihood information r_hat restricted trend_information "
    "draws_per_covariance",
    description=_DESCRIPTION,
    data=_DATA,
    space=Record(Space, "", parameters=Named(Record(Parameter, "value lower upper scale free"))),
    draws=Each(Record(Mixing, "v u hidden")),
)
_WARP = Record(Warp, "centre pole first last low high")
_BLIND_SPOTS = Record(BlindSpots, "covariates combinations blamed slack")
_ENCODING = Record(
    Encoding,
    "labels base basis scale order offset y_is_1d outputs meridian",
    roles=Record(Roles, "coords covariates replicate time"),
    clock=Record(Clock, "origin duration dated"),
    region=Record(Region, "polygons"),
    link=Record(
        Link,
        "bounds n_estimated log_slopes notes",
        warp=_WARP,
    ),
    frame=Record(Frame, "centre length spherical"),
    blind_spots=_BLIND_SPOTS,
)
_MODEL = Record(FittedModel, "estimates", encoding=_ENCODING, solution=_SOLUTION)
_TILING = Record(
    Tiling,
    "side members home",
    layout=Record(
        Layout, "coords covariates replicate labels seasonal time spherical field_time dated"
    ),
    boxes=Record(Boxes, "lower upper spherical"),
    rows=Record(Rows, "spatial trend seasonal"),
)

WINDOW = Record(Window, "estimator trends longitude message")
"""Also the payload of a checkpoint. Its estimators are pickled in their own right."""

TIMES = Each(Record(TimeColumn, "position zones span time_of_day"))
DEFERRED = Record(Deferred, "estimator", encoding=_ENCODING, data=_DATA)
"""What a type G model keeps for its Gaussian fit."""

FITTED = OneOf(
    model=_MODEL,
    separate=Record(SeparateModels, "outputs", models=Each(_MODEL), blind_spots=_BLIND_SPOTS),
    trend=Record(
        FittedTrend,
        "coords time covariates n_harmonics centre spherical polar coefficients",
        blind_spots=_BLIND_SPOTS,
    ),
    kriging=Record(
        FittedKriging,
        "regressors field",
        plots=Record(Plots, "sites plot radius spherical"),
        columns=Record(KrigingColumns, "coords replicate labels time dated", warp=_WARP),
    ),
    windows=Record(
        FittedWindows,
        "y bounds",
        region=Record(Region, "polygons"),
        tiling=_TILING,
        windows=Each(WINDOW),
        blind_spots=_BLIND_SPOTS,
    ),
)

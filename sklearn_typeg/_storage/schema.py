"""The present format: every stored key. The keys stay, whatever becomes of the classes."""

from typing import Any

from .._data.aliasing import Aliasing
from .._data.clock import Clock
from .._data.covariates import Covariate
from .._data.effects import Coefficients
from .._data.encoding import Encoding
from .._data.layout import Layout
from .._data.plots import Plots
from .._data.region import Region
from .._data.samples import Stacking
from .._data.table import Columns, Roles, Table
from .._data.targets import Targets
from .._data.times import TimeColumn
from .._data.training import Source
from .._data.transform import Transform
from .._description.conditional import ConditionalField
from .._description.cycles import Cycles
from .._description.matern import MaternField
from .._description.multivariate import MultivariateField
from .._description.parts import PARTS
from .._description.system import SPDESystem
from .._description.terms import Factor, Interaction
from .._description.type_g import TypeGField
from .._distribution import Warp
from .._fitted.classes import Classes
from .._fitted.conditional.gaps import Filled, Gaps
from .._fitted.conditional.model import ConditionalModel
from .._fitted.conditional.samples import Incomplete
from .._fitted.counts import CountModel, RoundedModel
from .._fitted.deferred import Deferred, DeferredEach, DeferredOutputs
from .._fitted.kriging import FittedKriging, KrigingColumns
from .._fitted.model import FittedModel
from .._fitted.seasonal import FittedTrend
from .._fitted.separate import SeparateModels
from .._inference.data import Counts, Data, Sites
from .._inference.posterior import Mixing
from .._inference.problem import Solution
from .._mesh import Frame, Triangulation
from .._mesh.reference import Network, Scattered
from .._model.nugget import Nugget
from .._model.parameters import Parameter, Space
from .._model.rational import Rational
from .._windows.boxes import Boxes
from .._windows.fitted import FittedWindows
from .._windows.layout import Rows, WindowLayout
from .._windows.task import Window
from .._windows.tiling import Tiling
from .records import Each, Named, OneOf, Record

_MESH = Record(Triangulation, "points cells metric reach")
_NUGGET = Record(Nugget, "n_outputs correlated heavy_tailed")
_PART = "wanted reason used evidence "
_RATIONALS = Each(Record(Rational, "kappa sigma softness second_kappa second_sigma"), tuple)
_NODES = OneOf(
    network=Record(Network, "sites metric steps"),
    scattered=Record(Scattered, "sites metric site time"),
)
_OWN_KEYS: dict[str, tuple[str, dict[str, Any]]] = {
    "smoothness": ("nu estimated errors", {"approximations": _RATIONALS, "mesh": _MESH}),
    "anisotropy": ("metric errors", {}),
    "local_scale": ("logs freedom", {"mesh": _MESH}),
    "long_range": ("", {"mesh": _MESH}),
    "time": (
        "meshless pace volume n_sampled cuts margin",
        {"renamed": {"knots": "steps"}, "nodes": _NODES},
    ),
    "lasting_field": ("isotropic", {}),
    "site_effects": ("sites", {}),
    "domain": ("kappas isotropic", {}),
}
"""The plain and the nested keys of each part that stores more than how it was decided."""


def _part(kind: str) -> Record:
    plain, nested = _OWN_KEYS.get(kind, ("", {}))
    return Record(PARTS[kind], _PART + plain, **nested)


_PARTS = Each(OneOf(**{kind: _part(kind) for kind in PARTS}), tuple)
_DESCRIPTION = OneOf(
    matern=Record(
        MaternField,
        "own_mesh nu dimension dependence",
        parts=_PARTS,
        nugget=_NUGGET,
        mesh=_MESH,
    ),
    type_g=Record(
        TypeGField,
        "own_mesh nu dimension dependence laws construction shrinkage discrete floor",
        parts=_PARTS,
        nugget=_NUGGET,
        mesh=_MESH,
    ),
    system=Record(
        SPDESystem,
        "own_mesh alpha order dimension full tied",
        nugget=_NUGGET,
        mesh=_MESH,
    ),
    multivariate=Record(
        MultivariateField,
        "name dimension correlation latitude spherical",
        anisotropy=_part("anisotropy"),
        nugget=_NUGGET,
    ),
    conditional=Record(
        ConditionalField,
        "interaction edges latitude",
        nugget=_NUGGET,
        mesh=_MESH,
    ),
)
_DATA = Record(
    Data,
    "y known bounds prior",
    sites=Record(Sites, "points design replicate time patch noise"),
    counts=Record(Counts, "family y exposure offset scale doubt"),
)
_SOLUTION = Record(
    Solution,
    "x beta n_iter converged log_likelihood information r_hat restricted trend_information "
    "draws_per_covariance errors",
    description=_DESCRIPTION,
    data=_DATA,
    space=Record(Space, "", parameters=Named(Record(Parameter, "value lower upper scale free"))),
    draws=Each(Record(Mixing, "v u", renamed={"hidden": "imputed"})),
)
_WARP = Record(Warp, "centre pole first last low high")
_ALIASING_KEY = {"blind_spots": "aliasing"}
_ALIASING = Record(Aliasing, "covariates combinations blamed slack")
_ROLES = Record(Roles, "coords covariates replicate time in_days exposure")
_REGION = Record(Region, "polygons")
_STACKING = Record(Stacking, "holders")
_ENCODING = Record(
    Encoding,
    "labels base basis scale order offset y_is_1d outputs meridian noise",
    roles=_ROLES,
    covariates=Each(
        Record(
            Covariate,
            "column name kind has_gaps levels centre spread n_cosines further "
            "is_parent ranks centres",
            interaction=Record(
                Interaction,
                "evidence",
                factors=Each(Record(Factor, "covariate lower upper direction"), tuple),
            ),
        )
    ),
    effects=Each(
        Each(Record(Coefficients, "mean std prior_std unit linear level size note noise borrowed"))
    ),
    cycles=Record(Cycles, "frequencies phases shared refitted prior centres varying"),
    stacking=_STACKING,
    clock=Record(Clock, "origin duration dated"),
    region=_REGION,
    renamed={"link": "transform", **_ALIASING_KEY},
    link=Record(
        Transform,
        "bounds n_estimated log_slopes notes",
        warp=_WARP,
    ),
    frame=Record(Frame, "centre length spherical"),
    blind_spots=_ALIASING,
)
_MODEL = Record(FittedModel, "estimates note", encoding=_ENCODING, solution=_SOLUTION)
_MODELS = {
    "model": _MODEL,
    "counts": Record(CountModel, "estimates note", encoding=_ENCODING, solution=_SOLUTION),
    "rounded": Record(
        RoundedModel, "estimates note counts exposure", encoding=_ENCODING, solution=_SOLUTION
    ),
}
_TILING = Record(
    Tiling,
    "side members home",
    layout=Record(
        WindowLayout,
        "coords covariates replicate labels seasonal spherical dated levels",
        renamed={"time": "season", "field_time": "time"},
    ),
    boxes=Record(Boxes, "lower upper spherical"),
    rows=Record(Rows, "spatial trend seasonal"),
)

WINDOW = Record(Window, "estimator trends longitude message structured")
"""Also the payload of a checkpoint. Its estimators are pickled in their own right."""

ANISOTROPY = _part("anisotropy")
TIMES = Each(Record(TimeColumn, "position zones span time_of_day"))
_SOURCE = Record(
    Source,
    "geometry held robust last kinds meshless",
    table=Record(Table, "names", data=Record(Columns, "arrays")),
    roles=_ROLES,
    stacking=_STACKING,
    targets=Record(Targets, "values errors names censored"),
    region=_REGION,
)
_DEFERRED: dict[str, Any] = {
    "joint": Record(Deferred, "estimator values", encoding=_ENCODING, data=_DATA),
    "in_order": Record(DeferredOutputs, "estimator", source=_SOURCE),
}
DEFERRED = OneOf(
    **_DEFERRED,
    each=Record(
        DeferredEach, "estimator outputs", each=Each(OneOf(**_DEFERRED)), aliasing=_ALIASING
    ),
)
"""What a type G model keeps for its Gaussian fit."""

FITTED = OneOf(
    **_MODELS,
    separate=Record(
        SeparateModels,
        "outputs",
        renamed=_ALIASING_KEY,
        models=Each(OneOf(**_MODELS)),
        blind_spots=_ALIASING,
    ),
    classes=Record(
        Classes, "outputs factor note", models=Each(_MODELS["counts"]), aliasing=_ALIASING
    ),
    conditional=Record(
        ConditionalModel,
        "outputs order whole note",
        models=Each(_MODEL),
        aliasing=_ALIASING,
        filled=Record(Filled, "values doubt replicate"),
        incomplete=Record(
            Incomplete, "rows keys", layout=Record(Layout, "coords replicate labels time dated")
        ),
        stacking=_STACKING,
        gaps=Record(Gaps, "mean deviations"),
    ),
    trend=Record(
        FittedTrend,
        "coords time covariates n_harmonics centre spherical polar coefficients",
        renamed=_ALIASING_KEY,
        blind_spots=_ALIASING,
    ),
    kriging=Record(
        FittedKriging,
        "regressors field",
        plots=Record(Plots, "sites plot radius spherical"),
        columns=Record(
            KrigingColumns, "coords replicate labels time dated further covariates", warp=_WARP
        ),
    ),
    windows=Record(
        FittedWindows,
        "y bounds",
        renamed=_ALIASING_KEY,
        region=_REGION,
        tiling=_TILING,
        windows=Each(WINDOW),
        blind_spots=_ALIASING,
    ),
)

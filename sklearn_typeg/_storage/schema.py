"""The present stored format, with every key. The keys stay, whatever becomes of the classes."""

from typing import Any

from .._data.districts import Districts
from .._data.layout import Layout
from .._data.plots import SiteClusters
from .._data.polygons import RowPolygons
from .._data.quadrature import Quadrature
from .._data.region import Region
from .._data.roles import ColumnRoles, Deferred, Rows
from .._data.samples import Stacking
from .._data.table import Columns, Roles, Table
from .._data.targets import Targets
from .._data.times import Clock, TimeColumn
from .._data.trend import Aliasing
from .._distribution import Warp
from .._distribution.warp import Transform
from .._families import FAMILIES
from .._families.normal import WarpChoice
from .._fitted.classes import Classes
from .._fitted.conditional.gaps import Filled, GapPosterior
from .._fitted.conditional.samples import Incomplete
from .._fitted.delta import DeltaModel
from .._fitted.effects import Coefficients
from .._fitted.encoding import Encoding
from .._fitted.kriging import FittedKriging, KrigingColumns
from .._fitted.model import FittedModel
from .._fitted.outputs import OutputDependence, OutputModels
from .._fitted.seasonal import FittedTrend
from .._inference.data import Data, Responses, Sites
from .._inference.posterior import Mixing
from .._inference.solution import Solution
from .._mesh import Frame, Triangulation
from .._mesh.reference import Network, Scattered
from .._model.nugget import Nugget
from .._model.parameters import Parameter, Space
from .._model.rational import Rational
from .._model.support import Support
from .._specification import Specification, SpecificationByOutput
from .._terms import LATENT_TERMS
from .._terms.anisotropy import Anisotropy
from .._terms.conditional import ConditionalField
from .._terms.covariates import Covariate
from .._terms.cycles import Cycle, Cycles
from .._terms.domain import Domain
from .._terms.effects import (
    Curve,
    Gaps,
    Levels,
    Slope,
    SlopeFields,
    VaryingSlope,
)
from .._terms.hinges import Hinge, HingeProduct
from .._terms.imputation import Imputation
from .._terms.interactions import Factor, InteractionBasis, Interactions
from .._terms.local_scale import LocalScale
from .._terms.matern import Matern
from .._terms.multivariate import MultivariateField
from .._terms.smoothness import Smoothness
from .._terms.system import SPDESystem
from .._terms.tails import Tails
from .._terms.time import Time
from .._windows.fitted import FittedWindows
from .._windows.layout import WindowLayout, WindowRows
from .._windows.task import Window
from .._windows.tiling import Boxes, Tiling
from .records import Declared, Each, Named, OneOf, Record

_WARP = Record(Warp, "centre pole first last low high")
_FIELDS = Matern, SPDESystem, MultivariateField, ConditionalField
_FEATURES = Smoothness, Anisotropy, LocalScale, Time, Domain, Tails
_EFFECTS = Slope, Curve, VaryingSlope, Levels, Gaps, Interactions, HingeProduct
SPECIFICATION = Declared(
    [*_FIELDS, *_FEATURES, *_EFFECTS, *LATENT_TERMS, *FAMILIES.values()],
    specification=Record(
        Specification,
        "columns family field terms n_covariates n_further seeks_interactions "
        "held presence mesh outputs is_adaptive tests_every_term notes",
    ),
    by_output=Record(SpecificationByOutput, "outputs order classes scales_logits notes"),
    columns=Record(
        ColumnRoles, "coords time replicate exposure geometry any_dimension with_effects names"
    ),
    cycle=Record(Cycle, "name period requested bands"),
    hinge=Record(Hinge, "covariate lower upper direction level"),
    nugget=Record(Nugget, "n_outputs correlated heavy_tailed"),
    warp_choice=Record(WarpChoice, "kind obstacle numbers is_held"),
    transform=Record(Transform, "warp bounds n_estimated log_slopes"),
    warp=_WARP,
    mesh=Record(Triangulation, "points cells metric reach"),
    rational=Record(Rational, "kappa sigma softness second_kappa second_sigma"),
    network=Record(Network, "sites metric steps"),
    scattered=Record(Scattered, "sites metric site time"),
)
"""The codec of a specification or any part of one. A term's or family's fields are its keys."""
_DATA = Record(
    Data,
    "y known bounds prior",
    sites=Record(
        Sites,
        "points design replicate time patch noise district",
        support=Record(Support, "points shares district starts spacing polygon"),
    ),
    responses=Record(Responses, "y exposure offset scale offset_variance"),
)
_SOLUTION = Record(
    Solution,
    "x beta n_iter converged log_likelihood information r_hat restricted trend_information "
    "draws_per_covariance errors scale_freedom own_mesh",
    data=_DATA,
    space=Record(Space, "", parameters=Named(Record(Parameter, "value lower upper scale free"))),
    draws=Each(Record(Mixing, "v u", renamed={"hidden": "imputed"})),
)
_ALIASING_KEY = {"blind_spots": "aliasing"}
_ALIASING = Record(Aliasing, "covariates combinations blamed slack")
_ROLES = Record(Roles, "coords covariates replicate time in_days exposure")
_REGION = Record(Region, "polygons")
_STACKING = Record(Stacking, "holders")
_ENCODING = Record(
    Encoding,
    "labels base basis scale order offset y_is_1d outputs meridian noise polygon_noise",
    roles=_ROLES,
    districts=Record(
        Districts, "polygons counts", rule=Record(Quadrature, "places polygon area inner")
    ),
    covariates=Each(
        Record(
            Covariate,
            "column name has_gaps levels declared is_crowded_out centre spread "
            "n_cosines further is_parent ranks",
            imputation=Record(Imputation, "intercepts weights share"),
            slope_fields=Record(SlopeFields, "centres patterns"),
            basis=Record(
                InteractionBasis,
                "relevance centres patterns gains",
                factors=Each(Record(Factor, "index knots mean loadings")),
            ),
            terms=SPECIFICATION,
        )
    ),
    effects=Each(
        Each(
            Record(
                Coefficients,
                "mean std prior_std unit linear level size note noise borrowed steepness "
                "gap_size patterns",
            )
        )
    ),
    cycles=Record(Cycles, "frequencies phases shared refitted prior centres varying doubts"),
    stacking=_STACKING,
    clock=Record(Clock, "origin duration dated"),
    region=_REGION,
    renamed=_ALIASING_KEY,
    frame=Record(Frame, "centre length spherical"),
    blind_spots=_ALIASING,
)
_OF_A_MODEL: dict[str, Any] = {
    "specification": SPECIFICATION,
    "encoding": _ENCODING,
    "solution": _SOLUTION,
}
_MODEL = Record(FittedModel, "estimates", **_OF_A_MODEL)
_DELTA = Record(DeltaModel, "estimates", presence=_MODEL, **_OF_A_MODEL)
_TILING = Record(
    Tiling,
    "side members home",
    layout=Record(
        WindowLayout,
        "coords covariates replicate labels seasonal spherical dated levels exposure",
        renamed={"time": "season", "field_time": "time"},
    ),
    boxes=Record(Boxes, "lower upper spherical"),
    rows=Record(WindowRows, "spatial trend seasonal"),
)

WINDOW = Record(Window, "estimator trends longitude message structured")
"""The codec of one window, which is also a checkpoint's payload.

The window's estimators stay objects, and are pickled through their own states.
"""

TIMES = Each(Record(TimeColumn, "position zones span time_of_day"))
"""The codec of how the training X's columns of dates were read."""
DEFERRED = Record(
    Deferred,
    "arguments",
    rows=Record(
        Rows,
        "geometry",
        table=Record(
            Table,
            "names",
            data=Record(Columns, "arrays"),
            polygons=Record(RowPolygons, "distinct index"),
        ),
        roles=_ROLES,
        stacking=_STACKING,
    ),
    y=Record(Targets, "values errors names"),
)
"""The codec of the arguments and data that a type G model keeps for its Gaussian fit."""
_LINKS = Record(
    OutputDependence,
    "order whole",
    filled=Record(Filled, "values doubt replicate"),
    incomplete=Record(
        Incomplete, "rows keys", layout=Record(Layout, "coords replicate labels time dated")
    ),
    stacking=_STACKING,
    gaps=Record(GapPosterior, "mean deviations"),
)
FITTED = OneOf(
    model=_MODEL,
    delta=_DELTA,
    outputs=Record(
        OutputModels,
        "outputs notes n_shared",
        models=Each(OneOf(model=_MODEL, delta=_DELTA)),
        aliasing=_ALIASING,
        links=_LINKS,
    ),
    classes=Record(Classes, "outputs factor notes", models=Each(_MODEL), aliasing=_ALIASING),
    trend=Record(
        FittedTrend,
        "coords time covariates n_harmonics centre spherical polar coefficients",
        renamed=_ALIASING_KEY,
        blind_spots=_ALIASING,
    ),
    kriging=Record(
        FittedKriging,
        "regressors field",
        plots=Record(SiteClusters, "sites plot radius spherical"),
        columns=Record(
            KrigingColumns, "coords replicate labels time dated further covariates", warp=_WARP
        ),
    ),
    windows=Record(
        FittedWindows,
        "y bounds",
        renamed=_ALIASING_KEY,
        region=_REGION,
        family=SPECIFICATION,
        tiling=_TILING,
        windows=Each(WINDOW),
        blind_spots=_ALIASING,
    ),
)
"""The codec of every kind of fitted model."""

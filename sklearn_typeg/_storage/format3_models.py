"""Rebuilding the specification of a format 3 model from its description, encoding and notes."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._arrays import as_tuples
from .._terms.effects import SlopeFields
from .format1 import Plain

_NAMES = {"smoothness": "nu", "site_effects": "site effects", "lasting_field": "lasting field"}
_NAMES |= {"local_series": "local series", "shared_series": "shared series"}
"""The present name of each kind of part that format 3 stored under another name."""
_FEATURES = ("smoothness", "anisotropy", "local_scale", "time", "domain")
"""The kinds of part that belong to the main field. All other parts are latent terms."""
_CYCLE = re.compile(r"(drift|cycle of (?:a \w+|\S+))(?: in output (\d+))?: (yes|no|\d+)(.*)")
"""The pattern of the summary's line on a cycle, which is format 3's only record of its cycles."""
_PERIODS = {"drift": np.inf, "cycle of a year": 365.2425, "cycle of a day": 1.0}
"""The period in days of each cycle that has a name. A drift's is infinite."""
_ALL_BANDS = tuple(range(6))


def with_specification(model: Plain, attributes: Plain) -> Plain:
    """Convert one joint model to format 4. `attributes` are those of its estimator."""
    encoding, solution = model["encoding"], model["solution"]
    description, data, roles = solution["description"], solution["data"], encoding["roles"]
    transform, p = encoding.get("link"), len(encoding["scale"])
    notes = (*filter(None, [model.get("note")]), *(transform["notes"] if transform else ()))
    covariates = _covariates(encoding, description["kind"] in ("matern", "type_g"))
    for j, covariate in enumerate(covariates):
        if covariate.get("centres") is not None:
            covariate["slope_fields"] = _slope_fields(j, encoding, data["sites"])
    field, terms = _field(description, encoding)
    n_columns = len(roles["coords"]) + len(roles["covariates"])
    n_columns += sum(roles.get(name) is not None for name in ("time", "replicate", "exposure"))
    in_points = attributes.get("n_features_in_", n_columns) != n_columns
    fixed = dict(attributes.get("fixed") or {})
    fixed |= {} if attributes.get("fit_intercept", True) else {"intercept": 0.0}
    specification = _of(
        "specification",
        columns=_of(
            "columns",
            coords=as_tuples(attributes.get("coords") if in_points else roles["coords"]),
            geometry=attributes.get("geometry", "euclidean"),
            names=tuple(attributes.get("feature_names_in_", ())) * (not in_points),
            **{name: roles.get(name) for name in ("time", "replicate", "exposure")},
        ),
        family=_family(model, description["nugget"], p),
        field=field,
        terms=(*(x for stored in covariates for x in stored["terms"]), *_cycles(notes, p), *terms),
        n_covariates=len(roles["covariates"]),
        n_further=sum(stored.get("further") is not None for stored in covariates),
        held=tuple((name, as_tuples(x)) for name, x in sorted(fixed.items())),
        mesh=attributes.get("mesh", "auto"),
        outputs=tuple(encoding["outputs"]),
        notes=notes,
    )
    if "counts" in model:
        y, exposure = (model[key][encoding["order"]] for key in ("counts", "exposure"))
        data = data | {
            "counts": {
                "y": y,
                "exposure": exposure,
                "offset": 0 * exposure,
                "scale": np.ones(1),
                "doubt": 0 * exposure,
            }
        }
    if counts := data.get("counts"):
        data = data | {"responses": counts | {"offset_variance": counts["doubt"]}}
    freedom = field.get("local_scale", {}).get("freedom", 0.0)
    if solution.get("draws") is not None or solution.get("restricted"):
        freedom += len(solution["x"])  # Their spreads counted each parameter twice.
    solution = solution | {
        "data": data,
        "scale_freedom": freedom,
        "own_mesh": description.get("own_mesh", False),
    }
    encoding = encoding | {"covariates": covariates} if encoding.get("covariates") else encoding
    if encoding.get("effects"):
        pairs = zip(covariates, encoding["effects"])
        encoding = encoding | {
            "effects": [[_with_parabola(x, one) for x in of] for one, of in pairs]
        }
    return model | {
        "kind": "model",
        "specification": specification,
        "encoding": encoding,
        "solution": solution,
    }


def column_names(attributes: Plain, n_columns: int) -> list[str]:
    """The names of X's columns, with "" for those that a GeoDataFrame's points add."""
    names = list(attributes.get("feature_names_in_", ()))
    return names + [""] * (n_columns - len(names)) if names else []


def _of(kind: str, plain: Plain | None = None, /, **more: Any) -> Plain:
    """The stored form of an object of this kind."""
    return {"class": kind} | (plain or {}) | more


def _mesh(mesh: Plain | None) -> Plain | None:
    return mesh and _of("mesh", mesh)


def _field(description: Plain, encoding: Plain) -> tuple[Plain, tuple[Plain, ...]]:
    """The stored forms of the main field and of the latent terms, from a format 3 description."""
    kind, p = description["kind"], len(encoding["scale"])
    field: Plain = description | {
        "mesh": _mesh(description.get("mesh")),
        "wanted": True,
        "used": True,
    }
    if kind == "multivariate":
        anisotropy = _part((field.get("anisotropy") or {"used": False}) | {"kind": "anisotropy"})
        return _of(kind, field, form=field["name"], anisotropy=anisotropy, n_outputs=p), ()
    if kind in ("system", "conditional"):
        return _of(kind, field, n_outputs=p), ()
    parts = {part["kind"]: _part(part) for part in description["parts"]}
    smooth = description["nu"] > 2 - description["dimension"] / 2
    usual = tuple(_of("rational", softness=float(x)) for x in smooth)
    smoothness = parts.get("smoothness") or _of("nu", approximations=usual, reason="as requested")
    parts["smoothness"] = smoothness | {"nu": as_tuples(description["nu"]), "wanted": True}
    parts.setdefault("local_scale", _of("local_scale", wanted=False, reason="as requested"))
    if (logs := parts["local_scale"].get("logs")) is not None:
        parts["local_scale"]["outputs"] = as_tuples(np.flatnonzero(logs.any(axis=0)))
    if "domain" in parts:
        parts["domain"]["polygons"] = as_tuples(encoding["region"]["polygons"])
    field |= {name: parts.pop(name, None) for name in _FEATURES}
    if kind == "type_g":
        field["tails"] = _of("tails", description, wanted=True)
    return _of("matern", field), tuple(parts.values())


def _part(part: Plain) -> Plain:
    """The stored form of a feature of the field or a latent term, fixed as the fit chose it."""
    new = _of(_NAMES.get(part["kind"]) or part["kind"], part, wanted=bool(part["used"]))
    new |= {"mesh": _mesh(part.get("mesh")), "steps": part.get("knots")}
    if nodes := part.get("nodes"):
        new["nodes"] = _of(nodes.get("kind", "network"), nodes)
    return new | {
        "approximations": tuple(_of("rational", x) for x in part.get("approximations") or ())
    }


def _family(model: Plain, nugget: Plain, p: int) -> Plain:
    """The stored form of the model's family, with its nugget and any warps and bounds."""
    encoding, counts = model["encoding"], model["solution"]["data"].get("counts")
    varies = [
        any(x[k].get("noise") is not None for x in encoding.get("effects") or ()) for k in range(p)
    ]
    family = {"nugget": _of("nugget", nugget), "nugget_effects": tuple(varies)}
    if counts:
        return _of(counts["family"], family)
    transform, unbounded = encoding.get("link"), ((-np.inf, np.inf),) * p
    warps, bounds = (_of("warp_choice", kind="none"),) * p, unbounded
    if transform:
        numbers = np.transpose(
            [transform["warp"][x] for x in ("centre", "pole", "first", "last", "low", "high")]
        )
        warps, bounds = tuple(map(_warp_choice, numbers.tolist())), as_tuples(transform["bounds"].T)
        family["fitted"] = _of("transform", transform, warp=_of("warp", transform["warp"]))
    if "counts" not in model:
        return _of("normal", family, warps=warps, bounds=bounds)
    censors = model["solution"]["description"]["kind"] == "type_g"
    return _of("rounded", family, warps=warps, bounds=unbounded, censors_zeros=censors)


def _warp_choice(numbers: list[float]) -> Plain:
    """The stored form of one output's warp, whose kind is inferred from its six numbers."""
    centre, pole, first, last, _, _ = numbers
    kind = "none" if first >= last else "log" if pole == 0 else "left" if pole > centre else "right"
    return _of("warp_choice", kind=kind, numbers=tuple(numbers))


def _covariates(encoding: Plain, takes_effects: bool) -> list[Plain]:
    """Each stored covariate, with the terms of its effect added.

    The first formats stored no covariates, only their columns, and gave each a plain slope.
    """
    plain = [{"column": k, "name": k, "kind": "linear"} for k in encoding["roles"]["covariates"]]
    covariates = encoding.get("covariates") or plain * takes_effects
    return [
        covariate | {"terms": _terms(j, covariates, encoding)}
        for j, covariate in enumerate(covariates)
    ]


def _terms(j: int, covariates: list[Plain], encoding: Plain) -> tuple[Plain, ...]:
    """The stored terms of covariate j's effect, from the kind of effect that format 3 recorded."""
    covariate, effects, p = covariates[j], encoding.get("effects"), len(encoding["scale"])
    kind, name = covariate["kind"], covariate["name"]
    named = {"covariate": j, "column": name if isinstance(name, str) else f"column {name}"}
    strong = named | {"strong": (True,) * p, "strong_in_nugget": (True,) * p}
    if kind == "interaction":
        old = covariate["interaction"]
        hinges = tuple(_hinge(x, covariates[x["covariate"]]["levels"]) for x in old["factors"])
        return (_of(kind, strong, covariate=-1, hinges=hinges, evidence=old["evidence"]),)
    weak = named | {"strong": (False,) * p, "strong_in_nugget": (False,) * p}
    judged, curved = weak, weak
    if effects and len(effects[j][0]["prior_std"]):
        # Only weak terms share their prior variance with another covariate's.
        others = [x for i, x in enumerate(effects) if i != j and len(x[0]["prior_std"])]
        shares = (
            any(x[k]["prior_std"][0] == effects[j][k]["prior_std"][0] for x in others)
            for k in range(p)
        )
        judged = weak | {"strong": tuple(not is_shared for is_shared in shares)}
        curved = weak | {"strong": tuple(x["note"].startswith("curved") for x in effects[j])}
    count, shrunk = covariate.get("n_cosines", 0), _of("slope", strong, shrunk=True)
    terms = {
        "linear": [_of("slope", strong)],
        "shrunk": [_of("slope", judged, shrunk=True)],
        "auto": [
            _of("slope", judged, shrunk=True, adaptive=True),
            _of("curve", curved, n_cosines=count),
        ],
        "smooth": [shrunk, _of("curve", strong, n_cosines=count)],
        "varying": [shrunk, _of("varying", strong)],
        "category": [_of("levels", judged)],
    }[kind]
    return (*terms, *[_of("gap", weak)] * covariate.get("has_gaps", False))


def _slope_fields(j: int, encoding: Plain, sites: Plain) -> Plain:
    """The basis of covariate j's varying slope, with the signs that it had in the fit.

    Each column is the standardised covariate z times a pattern, and its slope on z was stored.
    That slope has the sign of the pattern's sum weighted by z^2, and the refitted columns give z^2.
    """
    fields, effect = SlopeFields.of(encoding["covariates"][j]["centres"]), encoding["effects"][j][0]
    patterns = np.column_stack([np.ones(len(sites["points"])), *fields.at(sites["points"])])
    later = sum(np.count_nonzero(x["unit"]) for each in encoding["effects"][j:] for x in each)
    refitted = np.flatnonzero(effect["unit"][: patterns.shape[1]])
    columns = sites["design"][:, 0, np.arange(len(refitted)) - later] * effect["unit"][refitted]
    squares = ((columns**2).sum(axis=1) + 1e-300) / (
        (patterns[:, refitted] ** 2).sum(axis=1) + 1e-300
    )
    signs = np.where(effect["linear"][1, : patterns.shape[1]] * (squares @ patterns) < 0, -1, 1)
    return {"centres": fields.centres, "patterns": fields.patterns * signs[1:].reshape(2, 1, -1)}


def _with_parabola(effect: Plain, covariate: Plain) -> Plain:
    """One covariate's stored coefficients, with a zero for the parabola that now ends a curve."""
    count = covariate.get("n_cosines", 0)
    if count < 2 or not len(effect["mean"]):
        return effect
    keys = "mean", "std", "prior_std", "unit", "linear", "noise", "borrowed"
    arrays = {key: effect[key] for key in keys if effect.get(key) is not None}
    return effect | {key: np.insert(x, 1 + count, 0, axis=-1) for key, x in arrays.items()}


def _hinge(factor: Plain, levels: list[Any]) -> Plain:
    """The stored form of one factor of an interaction. A category's factor names its level."""
    if levels:
        return _of("hinge", covariate=factor["covariate"], level=levels[int(factor["upper"])])
    return _of("hinge", factor)


def _cycles(notes: Sequence[str], p: int) -> tuple[Plain, ...]:
    """The stored forms of the cycles that the summary's notes name.

    The notes do not say which bands of spatial patterns a varying cycle used, so it is given all.
    """
    cycles: dict[str, Plain] = {}
    for label, output, found, rest in (x.groups() for x in map(_CYCLE.match, notes) if x):
        period = _PERIODS.get(label) or float(label.split()[-1])
        cycle = _of(
            "cycle", name=label, period=period, requested=label not in _PERIODS, bands=((),) * p
        )
        bands, count = list(cycles.get(label, cycle)["bands"]), {"yes": 1, "no": 0}.get(found)
        harmonic = _ALL_BANDS if "varying" in rest else (0,)
        bands[int(output or 0)] = (harmonic,) * (int(found) if count is None else count)
        cycles[label] = cycle | {"bands": tuple(bands)}
    return tuple(cycles.values())

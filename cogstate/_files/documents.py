"""Models, priors and estimator states as versioned JSON."""

import json
import math
import os
import re
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

import setlib as sl
from cogstate import _checks
from cogstate._estimation.estimator import Estimate, Estimator, Snapshot
from cogstate._files.atomic import publish
from cogstate._identification.calibrated import forecaster, regression
from cogstate._model import Calibration, Leaning, Model, Region, Signals
from cogstate._prior import Population, Prior
from cogstate._recording import Recording

Storable: TypeAlias = Model | Prior | Estimator

VERSION = 1
_MODEL_FIELDS = (
    "A",
    "B",
    "C",
    "eps_w",
    "eps_v",
    "subspace",
    "regions",
    "feasible_sets",
    "signals",
    "patience",
    "notes",
    "calibration",
)
_FORECASTER = (len(forecaster.HORIZONS), forecaster.FEATURES)


def _plain(value: Any) -> Any:
    """Return the value as JSON's own types, with null for NaN and infinity."""
    if isinstance(value, sl.HybridZonotope):
        return sl.to_dict(value)
    if isinstance(value, Model):
        value = {name: getattr(value, name) for name in _MODEL_FIELDS}
    elif isinstance(value, Recording):
        value = value._arguments()
    elif isinstance(value, Prior | Population | Estimate):
        value = {field.name: getattr(value, field.name) for field in fields(value)}
    elif hasattr(value, "_asdict"):
        value = value._asdict()
    elif isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def text(thing: Storable) -> str:
    if not isinstance(thing, Model | Prior | Estimator):
        raise TypeError(
            f"save takes a Model, a Prior or an Estimator, not a {type(thing).__name__}"
        )
    kind = (
        "estimator"
        if isinstance(thing, Estimator)
        else "model"
        if isinstance(thing, Model)
        else "prior"
    )
    content = _plain(thing._snapshot() if isinstance(thing, Estimator) else thing)
    written = json.dumps({"format": f"cogstate {kind}", "version": VERSION, **content}, indent=1)
    # A list of numbers reads best on one line. No string holds a raw line break to match.
    return (
        re.sub(
            r"\[\n[-+.,\de\snul]*\]",
            lambda found: "[" + " ".join(found[0][1:-1].split()) + "]",
            written,
        )
        + "\n"
    )


def save(thing: Storable, path: str | os.PathLike[str]) -> None:
    """Write a model, a prior or the whole state of an estimator as JSON, atomically.

    Examples
    --------
    >>> path = getfixture("tmp_path") / "model.json"
    >>> cs.save(cs.Model([[0.9]], None, [0.05], 0.01, 0.025), path)
    >>> cs.load(path).A
    array([[0.9]])
    """
    publish({Path(path): text(thing)})


def _model(given: dict[str, Any]) -> Model:
    H, offset, bound = (given["signals"][name] for name in Signals._fields)
    n, rule = len(given["C"]), given["calibration"]
    if rule is not None:
        lean = rule["leaning"]
        rule = Calibration(
            None if rule["prior"] is None else _prior(rule["prior"]),
            float(rule["coverage"]),
            _checks.flag(rule["promised"], "promised"),
            _checks.for_each(rule["bias"], "bias", n),
            Leaning(
                _checks.array(lean["weights"], "weights", (2, n)),
                _checks.array(lean["threshold"], "threshold", (n,)),
                float(lean["habit"]),
            ),
            _checks.array(rule["forecaster"], "forecaster", _FORECASTER),
        )
        _checks.check_coverage(rule.coverage)
    return Model(
        **{name: given[name] for name in ("A", "B", "C", "eps_w", "eps_v")},
        feasible_sets={
            value: sl.from_dict(given["feasible_sets"][str(value)], "feasible_sets")
            for value in (0, 1)
        },
        regions=[_region(one) for one in given["regions"]],
        subspace=given["subspace"],
        signals=Signals(H, offset, np.array([math.inf if one is None else one for one in bound])),
        patience=given["patience"],
        calibration=rule,
        notes=given["notes"],
    )


def _region(given: dict[str, Any]) -> Region:
    box: Any = sl.from_dict(given["box"], "regions")
    return Region(box, float(given["probability"]))


def _prior(given: dict[str, Any]) -> Prior:
    lists = ("participants", "state_names", "input_names", "signal_names")
    names: dict[str, Any] = {
        key: _checks.names(_checks.texts(given[key], key), key, len(given[key]), "")
        for key in lists
    }
    _, n, m, p = map(len, names.values())

    def arrays(source: dict[str, Any], **shapes: tuple[int | None, ...]) -> dict[str, Any]:
        return {key: _checks.array(source[key], key, shape) for key, shape in shapes.items()}

    crowd = arrays(
        given["population"],
        input_mean=(m,),
        input_span=(m,),
        mean=(n, 1 + m),
        covariance=(n, 1 + m, 1 + m),
        weights=(n, len(regression.TIME_CONSTANTS), len(regression.NOISE_LEVELS)),
        drivers=(2, n),
        signal_gains=(p, n),
        signal_noise=(p,),
    )
    spacing, period = float(given["population"]["spacing"]), float(given["period"])
    positive: dict[str, Any] = {
        "spacing": spacing,
        "period": period,
        "covariance": np.linalg.eigvalsh(crowd["covariance"]),
    }
    for key, values in (positive | {key: crowd[key] for key in ("input_span", "weights")}).items():
        if not np.all(np.greater(values, 0)):
            raise ValueError(f"{key} must be positive")
    if crowd["drivers"].min() < 0 or crowd["drivers"].sum() >= 1:
        raise ValueError("drivers must be shares that add up to less than 1")
    rest = arrays(
        given,
        steps=(n,),
        scales=(n, 2),
        scores=(None,),
        signal_scores=(None,),
        forecaster=_FORECASTER,
    )
    return Prior(period=period, population=Population(spacing, **crowd), **(rest | names))


def _estimator(given: dict[str, Any]) -> Estimator:
    model, history, saved = _model(given["model"]), Recording(**given["history"]), given["estimate"]
    states = model._check_set(sl.from_dict(saved["set"], "estimate"), "the estimate")
    ends = {
        key: _checks.array(saved[key], key, (states.dim,))
        for key in ("lower", "upper", "prior_lower", "prior_upper")
    }
    for key in ("conflict", "narrowed", "retrained"):
        _checks.flag(saved[key], key)
    if saved["consistent"] is not None:
        _checks.flag(saved["consistent"], "consistent")
    estimate = Estimate(**(saved | ends | {"set": states}))
    window, steps = (_checks.whole(given[key], key, 0) for key in ("window", "steps"))
    if steps >= len(history):
        raise ValueError("steps exceeds the length of the history")
    estimator = Estimator(model, history[: len(history) - steps])
    estimator._resume(
        Snapshot(
            model,
            history,
            _checks.flag(given["retrain"], "retrain"),
            window,
            estimate,
            steps,
            _checks.flag(given["retraining_due"], "retraining_due"),
        )
    )
    return estimator


_READERS: dict[str, Callable[[dict[str, Any]], Storable]] = {
    "cogstate model": _model,
    "cogstate prior": _prior,
    "cogstate estimator": _estimator,
}


def load(path: str | os.PathLike[str]) -> Any:
    """Return the `Model`, `Prior` or `Estimator` that `save` or a command wrote.

    A file from `cogstate identify` gives an `Estimator` at the end of training. A damaged file
    raises `ValueError`, with the field.
    """
    try:
        document = json.loads(Path(path).read_bytes(), object_pairs_hook=_checks.no_repeats)
        kind = document.get("format") if isinstance(document, dict) else None
        if kind not in tuple(_READERS):
            raise ValueError(f"its format is {kind!r}, not one of {list(_READERS)}")
        if document["version"] != VERSION:
            raise ValueError(
                f"its version is {document['version']!r}; this cogstate reads {VERSION}"
            )
        return _READERS[kind](document)
    except KeyError as error:
        raise ValueError(f"{os.fspath(path)}: the field {error} is missing") from None
    except (ValueError, TypeError, OverflowError, RecursionError) as error:
        raise ValueError(f"{os.fspath(path)}: it cannot be loaded: {error}") from None

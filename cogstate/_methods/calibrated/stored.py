"""The calibrated method's parts of a stored document."""

from typing import Annotated, Any

import numpy as np
from msgspec import Meta, Struct

from cogstate import _checks
from cogstate._methods.calibrated import forecaster, regression
from cogstate._methods.calibrated.prior import Calibration, Leaning, Population, Prior

_Positive = Annotated[float, Meta(gt=0)]
_FORECASTER = (len(forecaster.HORIZONS), forecaster.FEATURES)
_GRID = (len(regression.TIME_CONSTANTS), len(regression.NOISE_LEVELS))


class _Population(Struct):
    spacing: _Positive
    input_mean: list[float]
    input_span: list[_Positive]
    mean: list[list[float]]
    covariance: list[list[list[float]]]
    weights: list[list[list[_Positive]]]
    drivers: list[list[Annotated[float, Meta(ge=0)]]]
    signal_gains: list[list[float]]
    signal_noise: list[float]


class _Prior(Struct):
    participants: list[str]
    state_names: list[str]
    input_names: list[str]
    signal_names: list[str]
    period: _Positive
    steps: list[float]
    scales: list[list[float]]
    population: _Population
    scores: list[float]
    signal_scores: list[float]
    forecaster: list[list[float]]


class _Leaning(Struct):
    weights: list[list[float]]
    threshold: list[float]
    habit: float


class _Calibration(Struct):
    prior: _Prior | None
    coverage: float
    promised: bool
    bias: list[float] | float
    leaning: _Leaning
    forecaster: list[list[float]]


def _arrays(source: Struct, **shapes: tuple[int | None, ...]) -> dict[str, Any]:
    return {key: _checks.array(getattr(source, key), key, shape) for key, shape in shapes.items()}


def _population(given: _Population, n: int, m: int, p: int) -> Population:
    arrays = _arrays(
        given,
        input_mean=(m,),
        input_span=(m,),
        mean=(n, 1 + m),
        covariance=(n, 1 + m, 1 + m),
        weights=(n, *_GRID),
        drivers=(2, n),
        signal_gains=(p, n),
        signal_noise=(p,),
    )
    if not (np.linalg.eigvalsh(arrays["covariance"]) > 0).all():
        raise ValueError("covariance must be positive")
    if arrays["drivers"].sum() >= 1:
        raise ValueError("drivers must be shares that add up to less than 1")
    return Population(given.spacing, **arrays)


def _prior(given: _Prior) -> Prior:
    names: dict[str, Any] = {
        key: _checks.names(getattr(given, key), key, len(getattr(given, key)), "")
        for key in ("participants", "state_names", "input_names", "signal_names")
    }
    n, m, p = len(given.state_names), len(given.input_names), len(given.signal_names)
    arrays = _arrays(
        given,
        steps=(n,),
        scales=(n, 2),
        scores=(None,),
        signal_scores=(None,),
        forecaster=_FORECASTER,
    )
    population = _population(given.population, n, m, p)
    return Prior(period=given.period, population=population, **(arrays | names))


def prior(document: dict[str, Any]) -> Prior:
    return _prior(_checks.shaped(document, _Prior))


def calibration(document: dict[str, Any], states: int) -> Calibration:
    given = _checks.shaped(document, _Calibration, "calibration")
    _checks.check_coverage(given.coverage)
    leaning = _arrays(given.leaning, weights=(2, states), threshold=(states,))
    return Calibration(
        prior=None if given.prior is None else _prior(given.prior),
        coverage=given.coverage,
        promised=given.promised,
        bias=_checks.for_each(given.bias, "bias", states),
        leaning=Leaning(habit=given.leaning.habit, **leaning),
        forecaster=_checks.array(given.forecaster, "forecaster", _FORECASTER),
    )

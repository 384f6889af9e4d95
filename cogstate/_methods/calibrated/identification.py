"""Fit a calibrated model to a person."""

import math

import numpy as np

import setlib as sl
from cogstate._checks import Array, Integers
from cogstate._methods.calibrated import constants, forecaster, holdout, person, population, signals
from cogstate._methods.calibrated.prior import Calibration, Population, Prior
from cogstate._methods.calibrated.training import columns_of
from cogstate._methods.calibrated.trials import method as trials
from cogstate._methods.paths import trajectories
from cogstate._model import Model, Region, Signals, state_space
from cogstate._recording import Recording

# Two logs of one rate agree to within the jitter of their clocks, which is far less than this.
_SAME_PERIOD = 0.02


def _check_fits(history: Recording, prior: Prior) -> None:
    for ours, theirs, stem in zip(columns_of(history), columns_of(prior), "xuz", strict=True):
        unnamed = tuple(f"{stem}{i}" for i in range(len(ours)))
        if len(ours) != len(theirs) or (ours != theirs and unnamed not in (ours, theirs)):
            raise ValueError(
                f"the prior was fitted to {list(theirs)} but this person has {list(ours)}"
            )
    if prior.trials is not None and not np.allclose(history.steps, prior.steps):
        raise ValueError(
            f"the prior has ratings in steps of {prior.steps.tolist()} on the 0-1 scale, but this "
            f"person has {history.steps.tolist()}"
        )
    timed = len(history) > 1 and not np.array_equal(history.times, np.arange(len(history)))
    if timed and not math.isclose(history.period, prior.period, rel_tol=_SAME_PERIOD):
        raise ValueError(
            f"the prior has steps of {prior.period:g} s but this person has {history.period:g} s"
        )


def _scale(
    history: Recording, crowd: Population, scores: Array, coverage: float
) -> tuple[float, list[str]]:
    """Return how many deviations wide the bounds must be, with a note if nothing is promised."""
    scale = holdout.quantile(scores, coverage)
    if scale is None:
        scores = np.append(scores, holdout.replay(history, crowd).scores)
        scale = holdout.quantile(scores, coverage)
    if scale is not None:
        return scale, []
    # The misses that the coverage allows are shared among the states.
    cautious = math.sqrt(constants.ONE_MODE_BOUND * len(crowd.mean) / (1 - coverage))
    note = holdout.too_few_note(coverage)
    return max(cautious, constants.BEYOND_THE_WORST * scores.max(initial=0.0)), [note]


def _regions(fit: person.Fit, history: Recording) -> list[Region]:
    """Describe reliance by the likeliest threshold, for the baselines and the report."""
    space, state = state_space(len(fit.a)), int(fit.drives.argmax())
    if not history.has_reliance:
        return []
    if fit.drives.sum() < constants.LIKELY_RULE or not 0 < fit.threshold[state] < 1:
        return [Region(space, _share(history._choices))]
    split = np.arange(space.dim) == state
    low = sl.Box(space.lower, np.where(split, fit.threshold, 1.0))
    high = sl.Box(np.where(split, fit.threshold, 0.0), space.upper)
    recent = history[-constants.RECENT_ROWS :]
    above = trajectories(fit.dynamics(), recent)[0][:, state] > fit.threshold[state]
    return [
        Region(low, _share(recent._choices[~above])),
        Region(high, _share(recent._choices[above])),
    ]


def _share(reliance: Integers) -> float:
    """Return the share of rows with reliance, kept away from 0 and 1 by Laplace's rule."""
    return float(((reliance == 1).sum() + 1) / ((reliance >= 0).sum() + 2))


def _signals(
    fit: person.Fit, history: Recording, crowd: Population, width: float | None
) -> tuple[Signals | None, list[str]]:
    """Fit the signals, with bounds of so many deviations; without a width they are not used."""
    if not history.signals.shape[1]:
        return None, []
    fitted = signals.personal(fit.dynamics(), history, crowd.signal_gains, crowd.signal_noise)
    if width is None:
        note = "the signals are not used: too few other people's reports calibrate them"
        return fitted._replace(bound=np.full(len(fitted.H), np.inf)), [note]
    return signals.widened(fitted, width * crowd.signal_noise, history.steps), []


def identify_calibrated(
    history: Recording, prior: Prior | None, coverage: float, bias: Array
) -> Model:
    if not len(history.report_rows):
        raise ValueError("identification needs a report; there is none")
    if prior is None:
        crowd = population.vague([history])
        scores, signal_scores = np.zeros((2, 0))
        weights = forecaster.untrained(crowd.spacing)
    else:
        _check_fits(history, prior)
        if prior.trials is not None:
            return trials.identify(history, prior, coverage, bias)
        crowd, weights = prior.population, prior.forecaster
        scores, signal_scores = prior.scores, prior.signal_scores
    fit = person.fit(history, crowd)
    scale, doubts = _scale(history, crowd, scores, coverage)
    measured, notes = _signals(fit, history, crowd, holdout.quantile(signal_scores, coverage))
    eps_w, eps_v = fit.noise_bounds(np.array(scale), history.steps)
    leaning = forecaster.leaning(fit, crowd, history)
    return Model(
        np.diag(fit.a),
        fit.B,
        fit.C,
        eps_w,
        eps_v + bias,
        {value: sl.Box(*fit.feasible_box(np.array(scale), value)) for value in (0, 1)},
        regions=_regions(fit, history),
        signals=measured,
        patience=person.patience(crowd.spacing),
        calibration=Calibration(prior, coverage, not doubts, bias, leaning, weights),
        notes=[*doubts, *notes],
    )

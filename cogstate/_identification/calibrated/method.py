"""Fit a prior to a study, and a calibrated model to a person."""

import math
from collections.abc import Mapping

import numpy as np

import setlib as sl
from cogstate._checks import Array, Integers
from cogstate._identification import signals
from cogstate._identification.calibrated import forecaster, holdout, person, population
from cogstate._identification.tree import trajectories
from cogstate._model import Calibration, Model, Region, state_space
from cogstate._prior import Population, Prior
from cogstate._recording import Recording

_FOLDS = 4
_RECENT_ROWS = 2000


def fit_prior(study: Mapping[str, Recording], *, pool: bool = True, reliance: bool = True) -> Prior:
    """Learn a population from a study, and measure its errors on people it has not seen.

    The people are split into four groups. Each group's reports are predicted one at a time, from
    that person's past and from a population fitted to the other groups.

    Parameters
    ----------
    pool : bool
        False fits each person alone, and takes only the calibration from the others.
    reliance : bool
        False leaves reliance out of the sets.

    Examples
    --------
    >>> cs.fit_prior(cs.simulate(4).recordings)
    <Prior from 4 people and 32 held-out reports>
    """
    usable = {name: one for name, one in study.items() if len(one.report_rows) >= 2}
    if not usable:
        raise ValueError("a prior needs at least one person with two reports")
    people = list(usable.values())
    first = people[0]
    for name, one in usable.items():
        if columns_of(one) != columns_of(first):
            raise ValueError(
                f"fit_prior: {name} has the columns {columns_of(one)}, not {columns_of(first)}"
            )
    replays = []
    for fold in range(min(_FOLDS, len(people))):
        others = [one for index, one in enumerate(people) if index % _FOLDS != fold]
        unseen = (
            population.learn(others, pool, reliance)
            if others
            else population.vague(people, reliance)
        )
        replays += [holdout.replay(one, unseen) for one in people[fold::_FOLDS]]
    scores, signal_scores, examples = map(np.concatenate, zip(*replays, strict=True))
    everyone = population.learn(people, pool, reliance)
    weights = forecaster.train(examples, everyone.spacing)
    return Prior(
        tuple(map(str, usable)),
        *columns_of(first),
        first.period,
        first.steps,
        first.scales,
        everyone,
        scores,
        signal_scores,
        weights,
    )


def columns_of(
    source: Recording | Prior,
) -> tuple[tuple[str, ...], tuple[str, ...], tuple[str, ...]]:
    return source.state_names, source.input_names, source.signal_names


def _check_fits(history: Recording, prior: Prior) -> None:
    for ours, theirs, stem in zip(columns_of(history), columns_of(prior), "xuz", strict=True):
        unnamed = tuple(f"{stem}{i}" for i in range(len(ours)))
        if len(ours) != len(theirs) or (ours != theirs and unnamed not in (ours, theirs)):
            raise ValueError(
                f"the prior was fitted to {list(theirs)} but this person has {list(ours)}"
            )
    timed = len(history) > 1 and not np.array_equal(history.times, np.arange(len(history)))
    if timed and not math.isclose(history.period, prior.period, rel_tol=0.02):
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
    # Vysochanskij and Petunin's bound holds for any error with one mode, state by state.
    cautious = math.sqrt(4 * len(crowd.mean) / (9 * (1 - coverage)))
    note = (
        f"there are too few held-out reports to promise a coverage of {coverage:g}, which takes "
        f"{math.ceil(coverage / (1 - coverage) - 1e-9)}; the bounds were made wide instead"
    )
    return max(cautious, 1.5 * scores.max(initial=0.0)), [note]


def _regions(fit: person.Fit, history: Recording) -> list[Region]:
    """Describe reliance by the likeliest threshold, for the baselines and the report."""
    space, state = state_space(len(fit.a)), int(fit.drives.argmax())
    if fit.drives.sum() < 0.5 or not 0 < fit.threshold[state] < 1:
        return [Region(space, _share(history.reliance))]
    split = np.arange(space.dim) == state
    low = sl.Box(space.lower, np.where(split, fit.threshold, 1.0))
    high = sl.Box(np.where(split, fit.threshold, 0.0), space.upper)
    recent = history[-_RECENT_ROWS:]
    above = trajectories(fit.dynamics(), recent)[0][:, state] > fit.threshold[state]
    return [
        Region(low, _share(recent.reliance[~above])),
        Region(high, _share(recent.reliance[above])),
    ]


def _share(reliance: Integers) -> float:
    """Return the share of rows with reliance, kept away from 0 and 1 by Laplace's rule."""
    return float((reliance.sum() + 1) / (len(reliance) + 2))


def identify_calibrated(
    history: Recording, prior: Prior | None, coverage: float, bias: Array
) -> Model:
    if not len(history.report_rows):
        raise ValueError("identification needs a report; there is none")
    if prior is not None:
        _check_fits(history, prior)
    crowd = population.vague([history]) if prior is None else prior.population
    fit, measured, notes = person.fit(history, crowd), None, []
    scale, doubts = _scale(history, crowd, np.zeros(0) if prior is None else prior.scores, coverage)
    if history.signals.shape[1]:
        width = None if prior is None else holdout.quantile(prior.signal_scores, coverage)
        measured = signals.personal(fit.dynamics(), history, crowd.signal_gains, crowd.signal_noise)
        if width is None:
            measured = measured._replace(bound=np.full(len(measured.H), np.inf))
            notes.append("the signals are not used: too few other people's reports calibrate them")
        else:
            measured = signals.widened(measured, width * crowd.signal_noise, history.steps)
    eps_w, eps_v = fit.noise_bounds(np.array(scale), history.steps)
    weights = forecaster.untrained(crowd.spacing) if prior is None else prior.forecaster
    leaning = forecaster.leaning(fit, crowd, history)
    return Model(
        *(np.diag(fit.a), fit.B, fit.C, eps_w, eps_v + bias),
        {value: sl.Box(*fit.feasible_box(np.array(scale), value)) for value in (0, 1)},
        regions=_regions(fit, history),
        signals=measured,
        patience=person.patience(crowd.spacing),
        calibration=Calibration(prior, coverage, not doubts, bias, leaning, weights),
        notes=[*doubts, *notes],
    )

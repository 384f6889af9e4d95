"""Learn a prior from a study."""

from collections.abc import Mapping

import numpy as np

from cogstate._checks import Array
from cogstate._methods.calibrated import forecaster, holdout, population
from cogstate._methods.calibrated.constants import FOLDS
from cogstate._methods.calibrated.prior import Population, Prior
from cogstate._methods.calibrated.trials import training as trials
from cogstate._recording import Recording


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
        own, usual = ((*columns_of(who), who.cue_names) for who in (one, first))
        if own != usual:
            raise ValueError(f"fit_prior: {name} has the columns {own}, not {usual}")
    vague = population.vague(people, reliance)
    if pool and trials.suits(people, vague):
        pooled, scores = trials.learn(people, vague, reliance)
        everyone, signal_scores, weights = vague, np.zeros(0), forecaster.untrained(vague.spacing)
    else:
        pooled = None
        everyone, scores, signal_scores, weights = _drifting(people, pool, reliance)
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
        cue_names=first.cue_names,
        has_reliance=any(one.has_reliance for one in people),
        trials=pooled,
    )


def _drifting(
    people: list[Recording], pool: bool, reliance: bool
) -> tuple[Population, Array, Array, Array]:
    """Return the population, the scores of reports and of signals, and the forecaster."""
    replays = []
    for fold in range(min(FOLDS, len(people))):
        others = [one for index, one in enumerate(people) if index % FOLDS != fold]
        unseen = (
            population.learn(others, pool, reliance)
            if others
            else population.vague(people, reliance)
        )
        replays += [holdout.replay(one, unseen) for one in people[fold::FOLDS]]
    scores, signal_scores, examples = map(np.concatenate, zip(*replays, strict=True))
    everyone = population.learn(people, pool, reliance)
    return everyone, scores, signal_scores, forecaster.train(examples, everyone.spacing)


def columns_of(
    source: Recording | Prior,
) -> tuple[tuple[str, ...], tuple[str, ...], tuple[str, ...]]:
    return source.state_names, source.input_names, source.signal_names

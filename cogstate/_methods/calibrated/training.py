"""Learn a prior from a study."""

from collections.abc import Mapping

import numpy as np

from cogstate._methods.calibrated import forecaster, holdout, population
from cogstate._methods.calibrated.constants import FOLDS
from cogstate._methods.calibrated.prior import Prior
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
        if columns_of(one) != columns_of(first):
            raise ValueError(
                f"fit_prior: {name} has the columns {columns_of(one)}, not {columns_of(first)}"
            )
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

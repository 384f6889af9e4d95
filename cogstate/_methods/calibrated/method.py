"""The calibrated method's rules. They are those under which its held-out reports were scored."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

import setlib as sl
from cogstate._checks import Array, Mask
from cogstate._methods.calibrated import forecaster, stored
from cogstate._methods.calibrated.identification import identify_calibrated
from cogstate._methods.calibrated.prior import Calibration, Leaning, Prior
from cogstate._methods.calibrated.training import fit_prior
from cogstate._methods.calibrated.trials import method as trials
from cogstate._methods.interface import Method, Options, Outlook
from cogstate._model import Model
from cogstate._recording import Recording


def _calibration(model: Model) -> Calibration:
    assert isinstance(model.calibration, Calibration)
    return model.calibration


def _leaning(model: Model) -> Leaning:
    leaning = _calibration(model).leaning
    assert leaning is not None
    return leaning


def _of_trials(model: Model) -> Prior | None:
    """Return the model's prior, if that is from a study of trials."""
    prior = _calibration(model).prior
    return prior if prior is not None and prior.trials is not None else None


class Calibrated(Method):
    promises_coverage = True

    def identify(self, history: Recording, options: Options) -> Model:
        return identify_calibrated(history, options.prior, options.coverage, options.bias)

    def identify_again(self, model: Model, history: Recording) -> Model:
        used = _calibration(model)
        return identify_calibrated(history, used.prior, used.coverage, used.bias)

    def learn_prior(self, others: Mapping[str, Recording]) -> Prior | None:
        usable = any(len(one.report_rows) >= 2 for one in others.values())
        return fit_prior(others) if usable else None

    def restore(self, document: dict[str, Any], states: int) -> Calibration:
        return stored.calibration(document, states)

    def usual_period(self, model: Model) -> float:
        prior = _calibration(model).prior
        return super().usual_period(model) if prior is None else prior.period

    def memory(self, window: int) -> int:
        """Calibration scores the present value of reliance alone, so no earlier one may count."""
        return 0

    def after_conflict(self, model: Model, predicted: sl.Box, reliance: int) -> sl.HybridZonotope:
        """The reaction is taken for a late or stray one."""
        return predicted

    def report_reach(self, model: Model, steps: Array) -> Array:
        """Its eps_v grows with the coverage, and must not make its own test easier."""
        return steps / 2 + _calibration(model).bias

    def refits(self, model_failed: bool) -> bool:
        return True

    def states_to_reset(self, reported: Mask, contradicted: Mask, model_failed: bool) -> Mask:
        return reported

    def first_memo(self, model: Model, history: Recording) -> Array:
        """The memo is the forecaster's anchor, or in a study of trials a `Memo`."""
        if prior := _of_trials(model):
            return trials.recall(prior, history).packed()
        return np.asarray(forecaster.anchors(model, _leaning(model), history, len(history) - 1)[0])

    def next_memo(self, model: Model, memo: Array, inputs: Array, before: int, now: int) -> Array:
        if prior := _of_trials(model):
            return trials.moved(
                prior, trials.Memo.unpacked(memo, prior), inputs, before, now
            ).packed()
        return forecaster.next_anchor(model, _leaning(model), memo, inputs, before, now)

    def own_bounds(self, model: Model, memo: Array) -> sl.Box | None:
        prior, used = _of_trials(model), _calibration(model)
        if prior is None:
            return None
        most = trials.most_surprise(prior, used.coverage) or math.inf
        return sl.Box(*trials.bounds(prior, trials.Memo.unpacked(memo, prior), most, used.bias))

    def forecast(self, model: Model, start: Outlook, inputs: Array) -> Array:
        if prior := _of_trials(model):
            memo = trials.Memo.unpacked(start.memo, prior)
            return trials.forecast(prior, memo, start.reliance, inputs)
        used, before, at = _calibration(model), inputs[..., :-1, :], inputs[..., 1:, :]
        guesses = np.array([(start.lower + start.upper) / 2, start.memo])
        described = forecaster.features(model, _leaning(model), guesses, start.reliance, before)
        # Without a prior, and in version 1, there are no weights for the inputs themselves.
        if used.prior is not None and used.forecaster.shape[1] > forecaster.FEATURES:
            direct = forecaster.direct_features(used.prior.population, before, at, used.prior._cues)
            described = np.concatenate((described, direct), axis=-1)
        return forecaster.probabilities(used.forecaster, described)

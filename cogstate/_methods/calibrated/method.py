"""The calibrated method's rules. They are those under which its held-out reports were scored."""

from collections.abc import Mapping
from typing import Any

import numpy as np

import setlib as sl
from cogstate._checks import Array, Mask
from cogstate._methods.calibrated import forecaster, stored
from cogstate._methods.calibrated.identification import identify_calibrated
from cogstate._methods.calibrated.prior import Calibration, Prior
from cogstate._methods.calibrated.training import fit_prior
from cogstate._methods.interface import Method, Options, Outlook
from cogstate._model import Model
from cogstate._recording import Recording


def _calibration(model: Model) -> Calibration:
    assert isinstance(model.calibration, Calibration)
    return model.calibration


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
        """The memo is the forecaster's anchor."""
        last_row = len(history) - 1
        return np.asarray(
            forecaster.anchors(model, _calibration(model).leaning, history, last_row)[0]
        )

    def next_memo(self, model: Model, memo: Array, inputs: Array, before: int, now: int) -> Array:
        return forecaster.next_anchor(model, _calibration(model).leaning, memo, inputs, before, now)

    def forecast(self, model: Model, start: Outlook, inputs: Array) -> Array:
        used = _calibration(model)
        guesses = np.array([(start.lower + start.upper) / 2, start.memo])
        described = forecaster.features(model, used.leaning, guesses, start.reliance, inputs)
        return forecaster.probabilities(used.forecaster, described)

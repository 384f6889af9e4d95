"""Algorithm 2 of Jeevanandam and Jain: the set-valued estimator."""

from dataclasses import dataclass
from time import perf_counter
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

import setlib as sl
from cogstate import _checks
from cogstate._checks import Array
from cogstate._estimation import updates
from cogstate._estimation.forecast import Outlook, forecast
from cogstate._estimation.window import Window
from cogstate._identification.calibrated import forecaster
from cogstate._identification.methods import identify_again
from cogstate._identification.tree import trajectories
from cogstate._model import Model
from cogstate._recording import Recording


@dataclass(frozen=True, eq=False)
class Estimate:
    """What is known of the state at one row.

    Attributes
    ----------
    set : setlib set
        The states that are possible, over all n of them.
    lower, upper : (n,) array
        Its bounding box.
    prior_lower, prior_upper : (n,) array
        The box before this row's report.
    conflict : bool
        No predicted state agreed with this row's reliance, or with its signals.
    narrowed : bool
        Reliance made the box smaller.
    consistent : bool or None
        Whether the report met the set in the subspace; None if it covered none of those states.
    retrained : bool
        The model was identified again at this row.
    """

    set: sl.HybridZonotope
    lower: Array
    upper: Array
    prior_lower: Array
    prior_upper: Array
    conflict: bool = False
    narrowed: bool = False
    consistent: bool | None = None
    retrained: bool = False


class Snapshot(NamedTuple):
    """All that an estimator needs to go on."""

    model: Model
    history: Recording
    retrain: bool
    window: int
    estimate: Estimate
    steps: int
    retraining_due: bool


class Estimator:
    """Bound a person's state, one row at a time.

    Parameters
    ----------
    model : Model
    history : Recording
        Everything so far. Estimation starts at its last row, which must have a report.
    retrain : bool
        Identify the model again at the report after a conflict; a calibrated one, at every report.
    window : int
        How many past values of reliance are used beside the present one.

    Attributes
    ----------
    model : Model
        The model in use, which retraining replaces.
    estimate : Estimate
        The latest estimate.
    steps : int
        How many rows it has taken.
    training_seconds : list of float
        How long each retraining took.

    Examples
    --------
    >>> model = cs.Model([[0.5]], None, [0.25], 0.05, 0.1, {1: sl.Box([0.5], [1])})
    >>> estimator = cs.Estimator(model, cs.Recording(None, [0], [0.5]))
    >>> estimator.step(None, reliance=1).set
    Box([0.5], [0.6000000000000001])
    """

    model: Model
    _anchor: Array

    def __init__(
        self, model: Model, history: Recording, retrain: bool = True, *, window: int = 10
    ) -> None:
        n, m = model.B.shape
        sizes = (history.reports.shape[1], history.inputs.shape[1], history.signals.shape[1])
        p = len(model.signals.H)
        if sizes[:2] != (n, m) or sizes[2] not in (0, p):
            raise ValueError(
                f"Estimator: the history has {sizes} states, inputs and signals "
                f"but the model has {(n, m, p)}"
            )
        report = history.reports[-1]
        if np.isnan(report).all():
            raise ValueError("Estimator: the last row of the history must have a report")
        if sizes[2] != p:
            history = history.replace(signals=np.full((len(history), p), np.nan), signal_names=None)
        box = model._report_set(report)
        if np.isnan(report).any():
            _, lower, upper = trajectories(model, history)
            carried = sl.Box(lower[-1], upper[-1])
            box = updates.spliced(carried, box, ~np.isnan(report)).bounding_box()
        estimate = Estimate(box, box.lower, box.upper, box.lower, box.upper)
        length = _checks.whole(window, "Estimator: window", 0)
        self._resume(Snapshot(model, history, retrain, length, estimate, 0, False))

    def _snapshot(self) -> Snapshot:
        settings = (
            bool(self.retrain),
            self.window,
            self.estimate,
            self.steps,
            self._retraining_due,
        )
        return Snapshot(self.model, self.history, *settings)

    def _resume(self, snapshot: Snapshot) -> None:
        model, history, self.retrain, self.window = snapshot[:4]
        self._adopt(model, history)
        self.estimate, self.steps, self._retraining_due = snapshot[4:]
        self.training_seconds: list[float] = []
        self._start = history
        self._rows: list[tuple[Array, int, Array, Array]] = []
        self._inputs, self._reliance, self._lasted = history.inputs[-1], -1, 0
        self._no_report = np.full(history.reports.shape[1], np.nan)
        self._no_signals = np.full(history.signals.shape[1], np.nan)
        self._past = Window(self.window)
        for row, reliance in enumerate(history.reliance.tolist()):
            self._count(reliance)
            if row >= len(history) - 1 - min(self.steps, self.window):
                self._past.push(history.inputs[row - 1], reliance, self._lasted)

    def _count(self, reliance: int) -> None:
        self._lasted = self._lasted + 1 if reliance == self._reliance else 1
        self._reliance = reliance

    @property
    def history(self) -> Recording:
        """Every row so far, with the times of the starting history continued."""
        start, rule = self._start, self.model.calibration
        if not self._rows:
            return start
        period = rule.prior.period if len(start) == 1 and rule and rule.prior else start.period
        later = start.times[-1] + period * (1 + np.arange(len(self._rows)))
        names = ("inputs", "reliance", "reports", "signals")
        columns = zip(names, zip(*self._rows, strict=True), strict=True)
        joined = {name: np.concatenate((getattr(start, name), rows)) for name, rows in columns}
        return start.replace(times=np.append(start.times, later), **joined)

    def step(
        self,
        inputs: ArrayLike | None,
        reliance: int,
        report: ArrayLike | None = None,
        signals: ArrayLike | None = None,
    ) -> Estimate:
        """Take in the next row, and return the estimate for it.

        The state reached this row by the inputs of the row before; those given here drive the
        next move. NaN marks a state that was not asked, or a gap in a signal. A row that is
        refused leaves the estimator as it was.
        """
        model, (n, m) = self.model, self.model.B.shape
        inputs = _checks.array([] if inputs is None else inputs, "step: inputs", (m,))
        report = (
            self._no_report if report is None else _checks.ratings(report, "step: report", (n,))
        )
        if signals is not None:
            signals = _checks.array(signals, "step: signals", self._no_signals.shape, gaps=True)
        if np.ndim(reliance) or reliance not in (0, 1):
            raise ValueError(f"step: reliance must be 0 or 1, not {reliance!r}")
        row = (inputs, int(reliance), report, self._no_signals if signals is None else signals)

        predicted, heights = updates.predict(model, self.estimate.set, self._inputs)
        if rule := model.calibration:
            self._anchor = forecaster.next_anchor(
                model, rule.leaning, self._anchor, self._inputs, self._reliance, row[1]
            )
        self._count(row[1])
        self._past.push(self._inputs, row[1], self._lasted)
        self._rows.append(row)
        self._inputs, self.steps = inputs, self.steps + 1
        states, conflict, narrowed = self._take_reliance(predicted)
        if len(row[3]):
            measured = updates.measure(model, states, heights, row[3])
            try:
                measured.bounding_box()
                states = measured
            except sl.EmptySetError:
                conflict = self._retraining_due = True

        box = prior = states.bounding_box()
        consistent, retrained = None, False
        if report is not self._no_report and not np.isnan(report).all():
            states, consistent, retrained = self._take_report(states, report)
            box = states.bounding_box()
        bounds = (box.lower, box.upper, prior.lower, prior.upper)
        self.estimate = Estimate(states, *bounds, conflict, narrowed, consistent, retrained)
        return self.estimate

    def predict_reliance(self, future_inputs: ArrayLike | int) -> Array:
        """Return the probability of reliance at each of the next rows, given their inputs.

        With H rows of inputs the result has H entries, the last for H steps ahead. A model with
        no inputs also takes the number of steps.
        """
        inputs = self._driving_inputs(future_inputs, "predict_reliance")[:-1]
        return forecast(self.model, self._outlook(), inputs)

    def _outlook(self) -> Outlook:
        return Outlook(
            self.estimate.lower, self.estimate.upper, self._anchor, np.array(self._reliance)
        )

    def _adopt(self, model: Model, history: Recording) -> None:
        self.model, self._anchor = model, np.zeros(len(model.C))
        if rule := model.calibration:
            self._anchor = forecaster.anchors(model, rule.leaning, history, len(history) - 1)[0]

    def _driving_inputs(self, future_inputs: ArrayLike | int, operation: str) -> Array:
        """Return the present inputs, which lead to the next row, and then the future ones."""
        m = self.model.B.shape[1]
        if m == 0 and np.ndim(future_inputs) == 0:
            future_inputs = np.zeros((_checks.whole(future_inputs, f"{operation}: steps", 0), 0))
        future = _checks.array(future_inputs, f"{operation}: the future inputs", (None, m))
        return np.vstack((self._inputs, future))

    def _take_reliance(self, predicted: sl.Box) -> tuple[sl.HybridZonotope, bool, bool]:
        """Return the set, whether there was a conflict, and whether reliance narrowed the box."""
        states, regions = self._past.cut(predicted, self.model), self.model.regions
        # A tree that has seen one value of reliance is a single leaf, which the other refutes.
        self._retraining_due |= len(regions) == 1 and regions[0].probability == 1 - self._reliance
        if states.is_empty():
            self._retraining_due = True
            self._past.reopen()
            return updates.after_conflict(self.model, predicted, self._reliance), True, False
        box = states.bounding_box()
        return (
            states,
            False,
            bool((predicted.upper - box.upper + box.lower - predicted.lower).max() > 1e-9),
        )

    def _take_report(
        self, states: sl.HybridZonotope, report: Array
    ) -> tuple[sl.HybridZonotope, bool | None, bool]:
        """Return the set, whether the report was consistent, and whether the model is new."""
        reported, calibrated = ~np.isnan(report), self.model.calibration
        scored = reported & updates.selected(self.model)
        # A calibrated eps_v grows with the coverage, and must not make its own test easier.
        reach = self._start.steps / 2 + calibrated.bias if calibrated else self.model.eps_v
        asked = sl.Box(np.where(scored, report - reach, 0), np.where(scored, report + reach, 1))
        consistent = not (states & asked).is_empty()
        retrained = False
        if self.retrain and (calibrated or self._retraining_due or not consistent):
            history, began = self.history, perf_counter()
            model = identify_again(self.model, history)
            retrained, self._retraining_due = model is not None, model is None
            if model is not None:
                self._adopt(model, history)
                self.training_seconds.append(perf_counter() - began)

        box, cell = states.bounding_box(), self.model._report_set(report)
        contradicted = (cell.lower > box.upper) | (cell.upper < box.lower)
        reset = reported if calibrated or retrained or not consistent else contradicted
        updated = updates.spliced(states, cell, reset) & cell
        if updated.is_empty():
            reset, updated = reported, updates.spliced(states, cell, reported)
        if reset.any():
            self._past.reopen(new_model=retrained)
        return updated, consistent if scored.any() else None, retrained

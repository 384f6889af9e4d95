"""Algorithm 2 of Jeevanandam and Jain: the set-valued estimator."""

from dataclasses import dataclass
from time import perf_counter

import numpy as np
from numpy.typing import ArrayLike

import setlib as sl
from cogstate import _checks
from cogstate._checks import Array, Mask
from cogstate._estimation.forecast import forecast
from cogstate._estimation.window import Window
from cogstate._identification.conformant import identify_conformant, is_identifiable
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
        No predicted state agreed with this row's reliance.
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


class Estimator:
    """Bound a person's state, one row at a time.

    Parameters
    ----------
    model : Model
    history : Recording
        Everything so far. Estimation starts at its last row, which must have a report.
    retrain : bool
        After a conflict, identify the model again at the next report.
    window : int
        How many past values of reliance are used beside the present one.

    Attributes
    ----------
    model : Model
        The model in use, which retraining replaces.
    estimate : Estimate
        The latest estimate.
    training_seconds : list of float
        How long each retraining took.

    Examples
    --------
    >>> model = cs.Model([[0.5]], None, [0.25], 0.05, 0.1, {1: sl.Box([0.5], [1])})
    >>> estimator = cs.Estimator(model, cs.Recording(None, [0], [0.5]))
    >>> estimator.step(None, reliance=1).set
    Box([0.5], [0.6000000000000001])
    """

    def __init__(
        self, model: Model, history: Recording, retrain: bool = True, *, window: int = 10
    ) -> None:
        sizes = (history.reports.shape[1], history.inputs.shape[1])
        if sizes != model.B.shape:
            raise ValueError(
                "Estimator: the history has {} states and {} inputs ".format(*sizes)
                + "but the model has {} and {}".format(*model.B.shape)
            )
        report = history.reports[-1]
        if np.isnan(report).all():
            raise ValueError("Estimator: the last row of the history must have a report")
        self.model = model
        self.retrain = retrain
        self.window = _checks.whole(window, "Estimator: window", 0)
        self.training_seconds: list[float] = []
        self._start = history
        self._rows: list[tuple[Array, int, Array]] = []
        self._inputs = history.inputs[-1]
        self._no_report = np.full(len(report), np.nan)
        self._retraining_due = False
        self._past = Window(self.window)
        self._past.push(self._inputs, int(history.reliance[-1]))
        box = model.report_set(report)
        if np.isnan(report).any():
            _, lower, upper = trajectories(model, history)
            box = _spliced(sl.Box(lower[-1], upper[-1]), box, ~np.isnan(report)).bounding_box()
        self.estimate = Estimate(box, box.lower, box.upper, box.lower, box.upper)

    @property
    def history(self) -> Recording:
        """Every row so far, with the times of the starting history continued."""
        start = self._start
        if not self._rows:
            return start
        period = start.times[-1] - start.times[-2] if len(start) > 1 else 1.0
        columns = zip(("inputs", "reliance", "reports"), zip(*self._rows, strict=True), strict=True)
        return start.replace(
            times=np.append(
                start.times, start.times[-1] + period * (1 + np.arange(len(self._rows)))
            ),
            signals=None,
            signal_names=None,
            **{name: np.concatenate((getattr(start, name), rows)) for name, rows in columns},
        )

    def step(
        self, inputs: ArrayLike | None, reliance: int, report: ArrayLike | None = None
    ) -> Estimate:
        """Take in the next row, and return the estimate for it.

        The state reached this row by the inputs of the row before; those given here drive the
        next move. `report` has NaN for a state that was not asked. A row that is refused
        leaves the estimator as it was.
        """
        n, m = self.model.B.shape
        inputs = _checks.array([] if inputs is None else inputs, "step: inputs", (m,))
        report = (
            self._no_report if report is None else _checks.ratings(report, "step: report", (n,))
        )
        if np.ndim(reliance) or reliance not in (0, 1):
            raise ValueError(f"step: reliance must be 0 or 1, not {reliance!r}")
        reliance = int(reliance)

        predicted = self.model.predict(self.estimate.set, self._inputs)
        self._past.push(self._inputs, reliance)
        self._rows.append((inputs, reliance, report))
        self._inputs = inputs
        states = self._past.cut(predicted, self.model)
        conflict = states.is_empty()
        if conflict:
            states = (predicted | self.model.feasible_sets[reliance]).bounding_box()
            states = _spliced(predicted, states & self.model.space, self._selected())
            self._past.reopen()
        # A tree that has seen one value of reliance is a single leaf, which the other refutes.
        regions = self.model.regions
        if conflict or (len(regions) == 1 and regions[0].probability == 1 - reliance):
            self._retraining_due = True

        box = prior = states.bounding_box()
        consistent, retrained = None, False
        if report is not self._no_report and not np.isnan(report).all():
            states, consistent, retrained = self._take_report(states, report)
            box = states.bounding_box()
        lower, upper = prior.lower, prior.upper
        narrowed = not conflict and bool(
            (upper - lower).sum() < (predicted.upper - predicted.lower).sum() - 1e-9
        )
        self.estimate = Estimate(
            states, box.lower, box.upper, lower, upper, conflict, narrowed, consistent, retrained
        )
        return self.estimate

    def predict_reliance(self, future_inputs: ArrayLike | int) -> Array:
        """Return the probability of reliance at each of the next rows, given their inputs.

        With H rows of inputs the result has H entries, the last for H steps ahead. A model with
        no inputs also takes the number of steps.
        """
        drives = self._driving_inputs(future_inputs, "predict_reliance")
        return forecast(self.model, self.estimate.lower, self.estimate.upper, drives)

    def _driving_inputs(self, future_inputs: ArrayLike | int, operation: str) -> Array:
        """Return the inputs that lead to each future row: the present ones come first."""
        m = self.model.B.shape[1]
        if m == 0 and np.ndim(future_inputs) == 0:
            future_inputs = np.zeros((_checks.whole(future_inputs, f"{operation}: steps", 0), 0))
        future = _checks.array(future_inputs, f"{operation}: future_inputs", (None, m))
        return np.vstack((self._inputs, future))[: len(future)]

    def _selected(self) -> Mask:
        selected = np.zeros(len(self.model.C), bool)
        selected[list(self.model.subspace)] = True
        return selected

    def _take_report(
        self, states: sl.HybridZonotope, report: Array
    ) -> tuple[sl.HybridZonotope, bool | None, bool]:
        reported, cell = ~np.isnan(report), self.model.report_set(report)
        scored = reported & self._selected()
        consistent = not (
            states & self.model.report_set(np.where(scored, report, np.nan))
        ).is_empty()
        retrained = False
        if self.retrain and (self._retraining_due or not consistent):
            history, began = self.history, perf_counter()
            retrained = is_identifiable(history)
            if retrained:
                self.model = identify_conformant(history, self.model.eps_v)
                self.training_seconds.append(perf_counter() - began)
            self._retraining_due = not retrained

        box = states.bounding_box()
        contradicted = (cell.lower > box.upper) | (cell.upper < box.lower)
        reset = reported if retrained or not consistent else contradicted
        updated = _spliced(states, cell, reset) & cell
        if updated.is_empty():
            reset, updated = reported, _spliced(states, cell, reported)
        if reset.any():
            self._past.reopen(new_model=retrained)
        return updated, consistent if scored.any() else None, retrained


def _spliced(states: sl.HybridZonotope, new: sl.HybridZonotope, which: Mask) -> sl.HybridZonotope:
    """Return the set with the coordinates `which` taken from `new` instead."""
    if which.all() or not which.any():
        return new if which.any() else states
    return np.diag(~which) @ states + np.diag(which) @ new

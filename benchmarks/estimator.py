"""The speed of cogstate: a step, an identification, a long recording and a large study."""

from time import perf_counter
from typing import Any

import numpy as np
from scipy.optimize import minimize

import cogstate as cs
import setlib as sl
from benchmarks.problems import Array


def driver(seed: int, steps: int = 520) -> tuple[cs.Recording, cs.Recording]:
    """Return one simulated driver's rows up to the fifth report, and the rest."""
    person = cs.simulate(1, seed, steps=steps).recordings["sim01"]
    end = int(person.report_rows[4]) + 1
    return person[:end], person[end:]


def stepped(
    model: cs.Model, history: cs.Recording, test: cs.Recording, structure: bool = True
) -> tuple[Array, Array, list[cs.Estimate]]:
    """Return the time of each step, and the bounds and estimate that it gave."""
    estimator = cs.Estimator(model, history, retrain=False)
    times, estimates = [], []
    with sl.limits(structure=structure):
        for inputs, reliance, report in zip(test.inputs, test.reliance, test.reports, strict=True):
            given = None if np.isnan(report).all() else report
            began = perf_counter()
            estimates.append(estimator.step(inputs, reliance, given))
            times.append(perf_counter() - began)
    return np.array(times), np.array([(one.lower, one.upper) for one in estimates]), estimates


def particle_step_seconds(model: cs.Model, test: cs.Recording) -> float:
    """Time a bare numpy filter of 1,000 particles: predict, weigh by reliance, resample."""
    rng, count = np.random.default_rng(0), 1000
    particles, weights = rng.random((count, len(model.C))), np.full(count, 1 / count)
    leaves = [(box.lower, box.upper, chance) for box, chance in model.regions]
    began = perf_counter()
    for inputs, reliance in zip(test.inputs, test.reliance, strict=True):
        noise = model.eps_w * rng.standard_normal(particles.shape)
        particles = np.clip(particles @ model.A.T + model.B @ inputs + model.C + noise, 0, 1)
        chances = np.zeros(count)
        for lower, upper, chance in leaves:
            inside = np.ones(count, bool)
            for i in model.subspace:
                inside &= (particles[:, i] >= lower[i]) & (particles[:, i] <= upper[i])
            chances[inside] = chance
        weights *= (chances if reliance else 1 - chances) + 1e-12
        weights /= weights.sum()
        if 1 / (weights @ weights) < count / 2:
            chosen = np.searchsorted(np.cumsum(weights), (rng.random() + np.arange(count)) / count)
            particles, weights = particles[chosen.clip(max=count - 1)], np.full(count, 1 / count)
    return (perf_counter() - began) / len(test)


def step_costs(people: int, milp_steps: int) -> dict[str, float]:
    fast, particle, forced, difference = [], [], [], 0.0
    for seed in range(people):
        history, test = driver(seed)
        model = cs.identify(history)
        times, bounds, _ = stepped(model, history, test)
        slow, same, _ = stepped(model, history, test[:milp_steps], structure=False)
        fast.append(times.mean())
        particle.append(particle_step_seconds(model, test))
        forced.append(slow.mean())
        difference = max(difference, float(np.abs(bounds[:milp_steps] - same).max()))
    return {
        "step_seconds": float(np.mean(fast)),
        "particle_step_seconds": float(np.mean(particle)),
        "milp_step_seconds": float(np.mean(forced)),
        "largest_difference_in_bounds": difference,
    }


def squared_error(parameters: Array, history: cs.Recording) -> float:
    """The objective of the paper's first problem, over (A_ii, B, C) of all states together."""
    a, b, c = parameters.reshape(3, -1)
    x, total = history.reports[0], 0.0
    reported = ~np.isnan(history.reports[:, 0])
    for y, u, seen in zip(history.reports, history.inputs[:, 0], reported, strict=True):
        if seen:
            x, total = y, total + ((x - y) ** 2).sum()
        x = np.minimum(np.maximum(a * x + b * u + c, 0), 1)
    return float(total)


def _conformance(bounds: Array, parameters: Array, history: cs.Recording) -> Array:
    """The constraints of the paper's second problem, over (eps_v, eps_w)."""
    (a, b, c), (eps_v, eps_w) = parameters.reshape(3, -1), bounds.reshape(2, -1)
    sides, margins = np.array([[-1], [1]]), []
    box = np.clip(history.reports[0] + sides * eps_v, 0, 1)
    for k in range(1, len(history)):
        box = np.clip(a * box + b * history.inputs[k - 1, 0] + c + sides * eps_w, 0, 1)
        if not np.isnan(history.reports[k, 0]):
            cell = np.clip(history.reports[k] + sides * eps_v, 0, 1)
            margins.append(sides * (box - cell))
            box = cell
    return np.ravel(margins)


def _by_slsqp(history: cs.Recording, starts: int) -> tuple[float, float]:
    rng, n = np.random.default_rng(0), history.reports.shape[1]
    solve: Any = minimize
    limits = [(0, 1 - 1e-9)] * n + [(None, None)] * 2 * n
    fits, noises = [], []
    for a in rng.uniform(0.5, 0.99, (starts, n)):
        start = np.r_[a, (1 - a) * rng.normal(0, 0.2, n), (1 - a) * history.reports[0]]
        fits.append(solve(squared_error, start, (history,), "SLSQP", bounds=limits))
    best = min(fits, key=lambda fit: fit.fun)
    conforms = {"type": "ineq", "fun": _conformance, "args": (best.x, history)}
    limits = [(0.025, None)] * n + [(0, None)] * n
    for start in rng.uniform(0.025, 0.05, (starts, 2 * n)) * np.repeat([1, 0.1], n):
        noises.append(solve(np.sum, start, (), "SLSQP", bounds=limits, constraints=conforms))
    return best.fun, min((found.fun for found in noises if found.success), default=np.inf)


def identification_costs(people: int, starts: int) -> dict[str, float]:
    own, general, errors = 0.0, 0.0, []
    for seed in range(people):
        history, _ = driver(seed)
        began = perf_counter()
        model = cs.identify(history)
        middle = perf_counter()
        theirs, _ = _by_slsqp(history, starts)
        own, general = own + middle - began, general + perf_counter() - middle
        errors.append(
            (squared_error(np.r_[np.diag(model.A), model.B[:, 0], model.C], history), theirs)
        )
    return {
        "seconds": own / people,
        "slsqp_seconds": general / people,
        "error": float(np.mean(errors, axis=0)[0]),
        "slsqp_error": float(np.mean(errors, axis=0)[1]),
        "people_with_larger_error": sum(mine > theirs + 1e-12 for mine, theirs in errors),
    }


def recording_costs(people: int, steps: int) -> dict[str, float]:
    """Return the mean time of a step, and the most pieces and factors that an estimate had."""
    times, pieces, factors = [], 0, 0
    for seed in range(people):
        # Every length is the start of one long drive, so that the model is the same.
        history, test = driver(seed, max(steps, 5200))
        taken, _, estimates = stepped(cs.identify(history), history, test[: steps - len(history)])
        times.append(taken.mean())
        pieces = max(pieces, *(len(one.set.leaves()) for one in estimates))
        factors = max(factors, *(one.set.Gc.shape[1] + one.set.Gb.shape[1] for one in estimates))
    return {"step_seconds": float(np.mean(times)), "most_pieces": pieces, "most_factors": factors}


def whole_study(people: int) -> int:
    """Evaluate short recordings, so that the larger study fits in the suite's time."""
    study = cs.simulate(people, steps=135).recordings
    return int(cs.evaluate(study, train_reports=3, horizons=[15]).summary["study"]["people"])

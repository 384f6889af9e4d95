"""Hylaa on one problem. It needs older libraries, so this file is also run by another Python."""

import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

_LIMIT = 300


def run(python: Path, one: Any, steps: int) -> Any:
    """Return the `Measurement` of an `Instance` with dense matrices and one unsafe region."""
    from benchmarks.harness import Measurement

    ((H, h),) = one.unsafe
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "problem.npz"
        np.savez(path, one.A, one.B, one.start, one.inputs, H, h, [one.horizon, steps])
        # Isolated, so that this file's own folder does not hide the package of the same name.
        command = [str(python), "-I", __file__, str(path)]
        try:
            done = subprocess.run(command, capture_output=True, text=True, timeout=_LIMIT)
        except subprocess.TimeoutExpired:
            return Measurement(None, None, None, f"no answer in {_LIMIT} s", _LIMIT)
    if done.returncode:
        return Measurement(None, None, None, f"failed: {done.stderr.strip()[-60:]}")
    seconds, verdict = done.stdout.split()[-2:]
    return Measurement(float(seconds), None, verdict)


def _decide(path: str) -> None:
    from hylaa import core, hybrid_automaton, lputil, settings, stateset

    A, B, start, inputs, H, h, (horizon, steps) = np.load(path).values()
    began, eye = perf_counter(), np.eye(B.shape[1])
    automaton = hybrid_automaton.HybridAutomaton()
    mode = automaton.new_mode("plant")
    mode.set_dynamics(A)
    sides = np.append(inputs[1], -inputs[0])
    mode.set_inputs(B, np.vstack((eye, -eye)), sides, allow_constants=True)
    automaton.new_transition(mode, automaton.new_mode("error")).set_guard(H, h)
    options = settings.HylaaSettings(horizon / steps, horizon)
    options.stdout = settings.HylaaSettings.STDOUT_NONE
    first = stateset.StateSet(lputil.from_box(start.T.tolist(), mode), mode)
    result = core.Core(automaton, options).run([first])
    print(perf_counter() - began, "unsafe" if result.has_concrete_error else "safe")


if __name__ == "__main__":
    _decide(sys.argv[1])

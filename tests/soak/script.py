"""One case as it runs: the lines of Python that setlib is given, and how each answer was judged."""

import math
import pickle
import random
import re
import textwrap
import traceback
from collections import Counter
from dataclasses import dataclass

import numpy as np

import setlib as sl
from tests.soak.frames import random_frame, unit_frame

RIGHT = "right"
UNSAFE = "unsafe"  # It misses a point, or says empty, subset, safe or invariant in error.
WRONG = "wrong"  # It breaks a promise in any other way.
REFUSED = "refused"  # An ordinary problem raised an exception.
UNDECIDED = "undecided"  # A SolverError where the documentation allows one.
FAILURES = UNSAFE, WRONG, REFUSED
OUTCOMES = RIGHT, *FAILURES, UNDECIDED

PREAMBLE = """\
import math, pickle, tempfile
import numpy as np
import setlib as sl
folder = tempfile.mkdtemp()
"""


class Abandoned(Exception):
    """The case cannot go on: a line failed, or the problem that was drawn is not well posed."""


@dataclass(frozen=True)
class Failure:
    outcome: str
    query: str
    code: str


def literal(value):
    """Write nested sequences of numbers as source text, rounding each number once."""
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(literal, value)) + "]"
    return repr(float(value))


def call(function, *numbers):
    return f"{function}({', '.join(map(literal, numbers))})"


class Script:
    """The random numbers, the variables and the tally of one case.

    A `plain` script stays at unit scale, which checks the oracle more than it does setlib. With
    `history`, the code of a failure repeats the earlier queries too.
    """

    def __init__(self, seed, folder, *, plain=False, history=False):
        self.rng = random.Random(seed)
        self.plain = plain
        self.limits = ""
        self.counts = Counter()
        self.failures = []
        self.names_used = set()
        self._history = history
        self._lines = []
        self._variables = {"math": math, "pickle": pickle, "np": np, "sl": sl, "folder": folder}

    def frame(self, dim):
        return unit_frame(dim) if self.plain else random_frame(self.rng, dim)

    def chance(self, probability):
        return self.rng.random() < probability

    def run(self, line):
        """Run a line that is not judged; it counts only if it raises."""
        self._note(line)
        try:
            exec(line, self._variables)
        except Exception as error:
            functions = re.findall(r"([A-Za-z_]+)\(", line) or ["operator"]
            self._count(REFUSED, functions[0], line, "no exception", error)
            raise Abandoned from error
        self._lines.append(line)

    def let(self, expression, prefix="X"):
        """Give a value a new name, and return the name."""
        name = f"{prefix}{len(self._variables)}"
        self.run(f"{name} = {expression}")
        return name

    def value(self, name):
        return self._variables[name]

    def ask(self, query, expression, expected, judge, *, on_error=None):
        """Count one query, with the outcome that `judge` gives its value.

        `on_error` judges an exception, which is otherwise a refusal.
        """
        self._note(expression)
        try:
            given = eval(expression, self._variables)
        except Exception as error:
            given, outcome = error, on_error(error) if on_error else REFUSED
        else:
            outcome = WRONG if _has_nan(given) else judge(given)
        self._count(outcome, query, f"print({expression})", expected, given)
        if self._history and not isinstance(given, Exception):
            self._lines.append(expression)

    def ask_whether(self, query, expression, expected, *, otherwise):
        self.ask(query, expression, expected, lambda said: RIGHT if said == expected else otherwise)

    def ask_to_raise(self, query, expression, kind):
        def on_error(error):
            return RIGHT if isinstance(error, kind) else REFUSED

        self.ask(query, expression, kind.__name__, lambda _: WRONG, on_error=on_error)

    def count_crash(self, error):
        """Count an answer so malformed, or so late, that judging it raised."""
        trace = "".join(traceback.format_exception(error))
        self._count(WRONG, "judging", textwrap.indent(trace, "# ") + "pass", "no exception", error)

    def _note(self, source):
        self.names_used.update(re.findall(r"\.([A-Za-z]\w*)", source))

    def _count(self, outcome, query, last_line, expected, given):
        self.counts[outcome] += 1
        if outcome not in FAILURES:
            return
        body = "\n".join([*self._lines, last_line])
        if self.limits:
            body = f"with sl.limits({self.limits}):\n{textwrap.indent(body, '    ')}"
        with np.printoptions(precision=17, threshold=60):
            notes = textwrap.indent(f"expected: {expected}\ngiven: {given!r}", "# ")
        self.failures.append(Failure(outcome, query, f"{PREAMBLE}{body}\n{notes}"))


def _has_nan(value):
    return isinstance(value, float | np.ndarray) and bool(np.isnan(value).any())


def is_undecided(error):
    """Say whether setlib gave up on a question for a reason other than a limit."""
    return isinstance(error, sl.SolverError) and not isinstance(error, sl.LimitError)


def worst(outcomes):
    """Return the outcome of a batch from those of its entries."""
    seen = set(outcomes)
    return next((outcome for outcome in FAILURES if outcome in seen), RIGHT)


def between(least, value, most):
    """Judge a number that is unsafe when too small, and merely wrong when too large."""
    if value < least:
        return UNSAFE
    return WRONG if value > most else RIGHT


def right_if(condition):
    return RIGHT if condition else WRONG

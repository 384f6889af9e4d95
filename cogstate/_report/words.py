"""A model's rule for reliance, in words."""

from collections.abc import Sequence

from cogstate import _checks
from cogstate._model import Model


def describe(model: Model, state_names: Sequence[str] | None = None) -> list[str]:
    """Return the decision tree as one sentence for each leaf, on the 0-1 scale.

    Examples
    --------
    >>> leaves = [cs.Region(sl.Box([0], [0.6]), 0.1), cs.Region(sl.Box([0.6], [1]), 0.9)]
    >>> cs.describe(cs.Model([[1]], None, [0], 0, 0, regions=leaves), ["trust"])[1]
    'When trust is above 0.60, the chance of reliance is 90%.'
    """
    names = _checks.names(state_names, "describe: state_names", len(model.C), "x")
    sentences = []
    for box, probability in model.regions:
        conditions = []
        for name, low, high in zip(names, box.lower, box.upper, strict=True):
            ends = [f"above {low:.2f}"] * int(low > 0) + [f"at most {high:.2f}"] * int(high < 1)
            conditions += [f"{name} is {' but '.join(ends)}"] * bool(ends)
        when = f"When {' and '.join(conditions)}" if conditions else "Whatever the state"
        sentences.append(f"{when}, the chance of reliance is {probability:.0%}.")
    return sentences

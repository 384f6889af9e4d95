"""The entry point to identification."""

from numpy.typing import ArrayLike

from cogstate import _checks
from cogstate._identification.conformant import identify_conformant
from cogstate._model import Model
from cogstate._recording import Recording


def identify(history: Recording, *, bias: ArrayLike = 0.0) -> Model:
    eps_v = history.steps / 2 + _checks.for_each(bias, "identify: bias", len(history.steps))
    return identify_conformant(history, eps_v)

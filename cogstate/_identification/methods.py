"""Identification by either method."""

from typing import Literal, get_args

from numpy.typing import ArrayLike

from cogstate import _checks
from cogstate._identification.calibrated.method import identify_calibrated
from cogstate._identification.conformant import identify_conformant, is_identifiable
from cogstate._model import Model
from cogstate._prior import Prior
from cogstate._recording import Recording

Method = Literal["conformant", "calibrated"]


def check_method(method: str, prior: Prior | None, coverage: float) -> None:
    if method not in get_args(Method):
        raise ValueError(f"the method must be one of {get_args(Method)}, not {method!r}")
    _checks.check_coverage(coverage)
    if prior is not None and not isinstance(prior, Prior):
        raise ValueError(f"the prior must be a Prior, not a {type(prior).__name__}")
    if prior is not None and method != "calibrated":
        raise ValueError("only the calibrated method takes a prior")


def identify(
    history: Recording,
    method: Method = "conformant",
    *,
    prior: Prior | None = None,
    coverage: float = 0.95,
    bias: ArrayLike = 0.0,
) -> Model:
    """Fit a model to one person's recording.

    Parameters
    ----------
    method : str
        "conformant" is the published method, whose bounds are the least that fit the history.
        "calibrated" shrinks the fit toward a prior and sizes its bounds on held-out reports.
    prior : Prior, optional
        From `fit_prior`, for the calibrated method. With one, a single report is enough.
    coverage : float
        For the calibrated method: the share of later reports that the set should hold.
    bias : float or (n,) array
        How far a report may be from the state beyond its rounding, on the 0-1 scale.

    Examples
    --------
    >>> cs.identify(cs.simulate(1).recordings["sim01"]).eps_v
    array([0.025, 0.025, 0.025])
    """
    check_method(method, prior, coverage)
    bias = _checks.for_each(bias, "identify: bias", len(history.steps))
    if method == "calibrated":
        return identify_calibrated(history, prior, coverage, bias)
    return identify_conformant(history, history.steps / 2 + bias)


def identify_again(model: Model, history: Recording) -> Model | None:
    """Fit a longer history as the model was fitted, or return None if it is still too short."""
    if model.calibration is not None:
        settings = model.calibration
        return identify_calibrated(history, settings.prior, settings.coverage, settings.bias)
    return identify_conformant(history, model.eps_v) if is_identifiable(history) else None

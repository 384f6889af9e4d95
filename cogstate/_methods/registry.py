"""The methods by name. A new one is a folder beside these two, and a line here."""

from typing import Literal

from numpy.typing import ArrayLike

from cogstate import _checks
from cogstate._methods.calibrated.method import Calibrated
from cogstate._methods.calibrated.prior import Prior
from cogstate._methods.interface import Method, Options
from cogstate._methods.published.method import Published
from cogstate._model import Model
from cogstate._recording import Recording

MethodName = Literal["conformant", "calibrated"]
METHODS: dict[str, Method] = {"conformant": Published(), "calibrated": Calibrated()}


def method_of(model: Model) -> Method:
    return METHODS[model.method]


def check_method(method: str, prior: Prior | None, coverage: float) -> None:
    if method not in tuple(METHODS):
        raise ValueError(f"the method must be one of {tuple(METHODS)}, not {method!r}")
    _checks.check_coverage(coverage)
    if prior is not None and not isinstance(prior, Prior):
        raise ValueError(f"the prior must be a Prior, not a {type(prior).__name__}")
    if prior is not None and not METHODS[method].promises_coverage:
        raise ValueError("only the calibrated method takes a prior")


def identify(
    history: Recording,
    method: MethodName = "conformant",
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
    return METHODS[method].identify(history, Options(prior, coverage, bias))

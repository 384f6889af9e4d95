"""The published method's rules, as in the paper's Algorithm 2."""

import setlib as sl
from cogstate._checks import Array, Mask
from cogstate._methods.interface import Method, Options, Outlook
from cogstate._methods.published.forecast import box_probability
from cogstate._methods.published.identification import identify_conformant, is_identifiable
from cogstate._model import Model, spliced
from cogstate._recording import Recording


class Published(Method):
    promises_coverage = False

    def identify(self, history: Recording, options: Options) -> Model:
        return identify_conformant(history, eps_v=history.steps / 2 + options.bias)

    def identify_again(self, model: Model, history: Recording) -> Model | None:
        return identify_conformant(history, model.eps_v) if is_identifiable(history) else None

    def memory(self, window: int) -> int:
        return window

    def after_conflict(self, model: Model, predicted: sl.Box, reliance: int) -> sl.HybridZonotope:
        """Widen the selected states to the box around the prediction and the feasible set."""
        widened = (predicted | model.feasible_sets[reliance]).bounding_box() & model.space
        return spliced(predicted, widened, model._selected)

    def report_reach(self, model: Model, steps: Array) -> Array:
        return model.eps_v

    def refits(self, model_failed: bool) -> bool:
        return model_failed

    def states_to_reset(self, reported: Mask, contradicted: Mask, model_failed: bool) -> Mask:
        return reported if model_failed else contradicted

    def forecast(self, model: Model, start: Outlook, inputs: Array) -> Array:
        driving = inputs[..., :-1, :]
        return box_probability(model, *model._tube(start.lower, start.upper, driving))

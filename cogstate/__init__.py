"""Bound a person's cognitive state with a set, from their inputs, reliance and self-reports."""

from cogstate._estimation.decisions import Question, next_question, will_enter, will_stay
from cogstate._identification.calibrated.method import fit_prior
from cogstate._prior import Prior
from cogstate._estimation.estimator import Estimate, Estimator
from cogstate._evaluation.person import PersonResult
from cogstate._evaluation.study import Evaluation, evaluate
from cogstate._files.results import write_results
from cogstate._files.study import read_study
from cogstate._files.tables import StudyError
from cogstate._identification.methods import identify
from cogstate._model import Model, Region, Signals
from cogstate._recording import Recording
from cogstate._simulation import simulate

__all__ = [
    "Estimate",
    "Estimator",
    "Evaluation",
    "Model",
    "PersonResult",
    "Recording",
    "Region",
    "StudyError",
    "evaluate",
    "identify",
    "read_study",
    "simulate", "Question", "next_question", "will_enter", "will_stay", "fit_prior", "Prior", "Signals",
    "write_results",
]

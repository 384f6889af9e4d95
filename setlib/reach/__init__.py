"""Reachability for discrete-time systems."""

from setlib.reach._invariant import maximal_invariant, minimal_invariant_outer
from setlib.reach._network import ClosedLoop, relu_graph, relu_image
from setlib.reach._nonlinear import NonlinearSystem, enclose_graph
from setlib.reach._recursion import backward, forward
from setlib.reach._safety import Safety, check_safety
from setlib.reach._switched import MixedLogicalSystem, PiecewiseAffineSystem
from setlib.reach._system import LinearSystem, System
from setlib.reach._tube import outer_tube

__all__ = [
    "ClosedLoop",
    "LinearSystem",
    "MixedLogicalSystem",
    "NonlinearSystem",
    "PiecewiseAffineSystem",
    "Safety",
    "System",
    "backward",
    "check_safety",
    "enclose_graph",
    "forward",
    "maximal_invariant",
    "minimal_invariant_outer",
    "outer_tube",
    "relu_graph",
    "relu_image",
]

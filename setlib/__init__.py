"""Hybrid zonotopes on HiGHS: exact set operations, and queries that never cut off the set."""

from setlib import network, reach
from setlib._cvxpy import cvxpy_constraints
from setlib._errors import EmptySetError, LimitError, SolverError
from setlib._files.native import from_dict, to_dict
from setlib._files.paths import load, save
from setlib._limits import limits
from setlib._plot import plot
from setlib._sets.building import cartesian_product, empty, from_halfspaces, from_vertices, union
from setlib._sets.classes import Box, ConstrainedZonotope, HybridZonotope, Zonotope
from setlib._sets.geometry import VolumeEstimate

__version__ = "1.1.0"

__all__ = [
    "Box",
    "ConstrainedZonotope",
    "EmptySetError",
    "HybridZonotope",
    "LimitError",
    "SolverError",
    "VolumeEstimate",
    "Zonotope",
    "cartesian_product",
    "cvxpy_constraints",
    "empty",
    "from_dict",
    "from_halfspaces",
    "from_vertices",
    "limits",
    "load",
    "network",
    "plot",
    "reach",
    "save",
    "to_dict",
    "union",
]

# Tracebacks and pickles should show the public name of an error, not the module that defines it.
for _error in (EmptySetError, LimitError, SolverError):
    _error.__module__ = __name__

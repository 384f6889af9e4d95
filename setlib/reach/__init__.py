"""Reachability for discrete-time systems."""

from setlib.reach._tube import outer_tube

__all__ = ["outer_tube"]

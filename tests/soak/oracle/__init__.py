"""Polytopes and their unions in exact fractions. Nothing here uses setlib, or any solver."""

"""Formulas and queries on plain matrices. Nothing here checks its input or knows the classes."""

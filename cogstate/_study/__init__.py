"""Recordings of a study: read from a researcher's files, or simulated."""

"""Benchmarks of setlib and cogstate against their peers."""

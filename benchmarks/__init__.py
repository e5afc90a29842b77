"""Measurements of accuracy, speed and memory. Run as ``python -m benchmarks.NAME``."""

"""Rebuilds the paper's tables, figures and claims from stored runs: `python -m analysis`."""

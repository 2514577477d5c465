"""Rebuilds the paper's tables, figures and claims from stored runs: `eln-study paper`."""

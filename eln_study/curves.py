"""The form of a phase's curves, which the trainer makes and the store keeps."""

Row = dict[str, float]
"""One point of the curves. Its `step` counts from the start of `pretrain`."""

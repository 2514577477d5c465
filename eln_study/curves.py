"""The form of a trial's curves and scores, which the trainer makes and the report reads."""

Row = dict[str, float]
"""One point of the curves. Its `step` counts from the start of `pretrain`."""

CONFIDENT = 0.9
"""An error is confident if the teacher gave its label a higher probability than this."""
COVERAGES = tuple(range(10, 101, 10))
"""The points of a risk-coverage curve, in percent of the pixels."""
SCORES = (
    *("miou", "dice", "teacher_", "test_", "iou/", "filter/", "confidence/", "mean/", "method/"),
    *("labels/", "cost/"),
)
"""How the names of final scores start. No curve's name may start so."""

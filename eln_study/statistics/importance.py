"""Which settings explain the scores of a search's points."""

from collections.abc import Mapping, Sequence

import numpy as np
import scipy

_FEWEST_POINTS = 8
_LEVEL = 0.01


def importances(
    settings: Mapping[str, Sequence[float] | Sequence[str]], scores: Sequence[float]
) -> dict[str, float] | None:
    """Each setting's share of the variance that a random forest explains, the largest first.

    Text values are categories. A forest fits noise too, so there are no shares unless its
    predictions for the points that each tree has not seen correlate with their scores.
    """
    if len(scores) < _FEWEST_POINTS or len(set(scores)) < 2:
        return None
    from sklearn.ensemble import RandomForestRegressor

    columns, owners = [], []
    for key, values in settings.items():
        column = np.array(values)
        own = [column == one for one in np.unique(column)] if column.dtype.kind == "U" else [column]
        columns += own
        owners += [key] * len(own)
    forest = RandomForestRegressor(oob_score=True, random_state=0)
    forest.fit(np.column_stack(columns), scores)
    t = scipy.special.stdtrit(len(scores) - 2, 1 - _LEVEL)
    if not np.corrcoef(forest.oob_prediction_, scores)[0, 1] > t / np.sqrt(len(scores) - 2 + t**2):
        return None
    shares = dict.fromkeys(settings, 0.0)
    for key, share in zip(owners, forest.feature_importances_, strict=True):
        shares[key] += float(share)
    return dict(sorted(shares.items(), key=lambda item: -item[1]))

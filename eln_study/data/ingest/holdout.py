"""Draws a validation split for data that has none."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from eln_study.config.seeds import Streams
from eln_study.config.settings import Settings
from eln_study.data.ingest.finding.inventory import Inventory, Reason
from eln_study.data.ingest.groups import units
from eln_study.data.ingest.leaks import has_content, original_name
from eln_study.data.ingest.scan import Seen, Splits
from eln_study.data.ingest.wording import PLACE
from eln_study.errors import InputError


def hold_out(splits: Splits, inventory: Inventory, settings: Settings) -> None:
    """Copies of one image stay on one side, and so do groups."""
    train = splits["train"]

    def ties(seen: Seen) -> list[Hashable]:
        # Empty slices are alike in every volume, and must not join the volumes.
        own = [("group", seen.sample.group)] * bool(seen.sample.group)
        return [
            *own,
            ("name", original_name(seen.sample)),
            *[seen.image.content] * has_content(seen),
        ]

    unit = units([ties(seen) for seen in train])
    total, kind = max(unit) + 1, "group" if train[0].sample.group else "image"
    count = max(1, round(total * settings.data.holdout))
    if count >= total:
        raise InputError(
            f"there is no validation split, and holding out {count} of {total} {kind}(s) "
            "leaves the training split empty. Add images, or set data.val_images or data.holdout.",
            "data.holdout",
            *PLACE,
        )
    order = np.random.default_rng(Streams(settings.seed, 0)("holdout")).permutation(total)
    held, pairs = set(order[:count].tolist()), list(zip(train, unit, strict=True))
    splits["val"] = [seen for seen, number in pairs if number in held]
    splits["train"] = [seen for seen, number in pairs if number not in held]
    inventory.notice(
        f"The data has no validation split, so {len(splits['val'])} image(s) are held out, drawn "
        f"from seed {settings.seed} (data.holdout)."
    )
    groups = {seen.sample.group for seen in splits["val"]} - {""}
    if taken := [seen.sample for seen in splits["unlabeled"] if seen.sample.group in groups]:
        inventory.drop(taken, Reason("its group is held out for validation", "unlabelled image"))
        splits["unlabeled"] = [s for s in splits["unlabeled"] if s.sample.group not in groups]
    masks = {seen.mask.content for seen in splits["train"] if seen.mask and seen.mask.values[1:]}
    same = [seen.sample for seen in splits["val"] if seen.mask and seen.mask.content in masks]
    if same and not groups:
        inventory.notice(
            f"{len(same)} held-out image(s), such as {same[0].id}, have the very mask of a "
            "training image. If they are copies of one photo, keep them together with data.group."
        )

"""Draws a validation split for data that has none."""

from __future__ import annotations

import re
from collections.abc import Hashable

import numpy as np

from eln_study.config.seeds import Streams
from eln_study.config.settings import Settings
from eln_study.data.ingest.finding.inventory import Inventory, Reason
from eln_study.data.ingest.groups import units
from eln_study.data.ingest.leaks import has_content, original_name
from eln_study.data.ingest.scan import Seen, Splits
from eln_study.data.ingest.wording import PLACE, readings
from eln_study.errors import InputError

_MOST_WORDS = 5
_LEAST_GROUPS = 3
_YEAR = re.compile(r"(?:19|20)[0-9]{2}")


def hold_out(splits: Splits, inventory: Inventory, settings: Settings) -> None:
    """Move `data.holdout` of the training split to validation. Copies and groups stay whole."""
    train = splits["train"]

    def ties(seen: Seen) -> list[Hashable]:
        own: list[Hashable] = [("name", original_name(seen.sample))]
        if seen.sample.group:
            own.append(("group", seen.sample.group))
        if has_content(seen):
            own.append(seen.image.content)
        return own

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
    if not settings.data.group:
        _offer_groups(splits, inventory)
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


def _offer_groups(splits: Splits, inventory: Inventory) -> None:
    """Offer `data.group` if names on both sides begin alike, as p7_frame1 and p7_frame12 do."""
    train, val = ([seen.sample.id for seen in splits[split]] for split in ("train", "val"))
    choices: dict[int, tuple[str, dict[str, str]]] = {}
    for before in range(_MOST_WORDS):
        pattern = f"^(?:[^_/-]+[_/-]){{{before}}}[^_/-]+" if before else "^[^_/-]+"
        matches = [match for name in (*train, *val) if (match := re.match(pattern, name))]
        if len(matches) < len(train) + len(val):
            break
        starts = [match[0] for match in matches]
        shared = sorted(set(starts[: len(train)]) & set(starts[len(train) :]))
        if shared and len(set(starts)) >= _LEAST_GROUPS and all(map(_could_be_group, matches)):
            what = f"{len(set(starts))} groups like '{shared[0]}', {len(shared)} on both sides"
            choices.setdefault(len(set(starts)), (what, {"group": pattern}))
    if choices:
        inventory.notice(
            "Held-out and training images have names that begin alike. If that part names a "
            "patient, video or scene, it is on both sides, which inflates the score. To keep each "
            f"on one side:{readings(*choices.values())}"
        )


def _could_be_group(start: re.Match[str]) -> bool:
    """True if this start of a name is a folder, or ends in a word with a number that is no year."""
    word = re.split("[_/-]", start[0])[-1]
    is_folder = start.string[start.end() :].startswith("/")
    return is_folder or bool(re.search("[0-9]", word) and not _YEAR.fullmatch(start[0]))

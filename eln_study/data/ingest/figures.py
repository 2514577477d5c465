"""A README's figure, saved as x.jpg and x.png, looks like an image beside its mask."""

from __future__ import annotations

import os
from collections.abc import Sequence

import numpy as np
from PIL import Image

from eln_study.data.catalog import Sample
from eln_study.data.decode import DecodeError, read_image
from eln_study.data.ingest.finding.inventory import Inventory, Reason
from eln_study.data.ingest.scan import Scanned

_FIGURE = Reason("one picture in two file types, not an image and its mask")
_MOST_COMPARED = 8
_THUMBNAIL = (32, 32)


def drop_figures(scanned: list[Scanned], inventory: Inventory) -> list[Scanned]:
    """Leave out the pairs whose mask is the image again, and name other pairs at the top."""
    beside = [one for one in scanned if _differ_only_in_type(one.sample)]
    suspects = [one.sample for one in beside if one.masks[0].error or len(one.masks[0].values) > 2]
    suspects.sort(key=_mask_bytes, reverse=True)
    figures = set(filter(_is_one_picture, suspects[:_MOST_COMPARED]))
    if 2 * len(figures) >= len(scanned):
        return scanned
    inventory.drop(figures, _FIGURE)
    for samples in inventory.splits.values():
        samples[:] = [sample for sample in samples if sample not in figures]
    _notice_top([one.sample for one in beside if one.sample not in figures], inventory)
    return [one for one in scanned if one.sample not in figures]


def _differ_only_in_type(sample: Sample) -> bool:
    if not sample.mask or sample.shapes or sample.mask == sample.image:
        return False
    return os.path.splitext(sample.image)[0] == os.path.splitext(sample.mask)[0]


def _mask_bytes(sample: Sample) -> int:
    path = str(sample.mask)
    return os.path.getsize(path) if os.path.isfile(path) else 0


def _is_one_picture(sample: Sample) -> bool:
    try:
        pictures = [Image.fromarray(read_image(str(path))) for path in (sample.image, sample.mask)]
    except DecodeError:
        return False
    image, mask = (np.asarray(p.convert("L").resize(_THUMBNAIL), float) for p in pictures)
    return bool(np.abs(image - mask).mean() < mask.std() / 8)


def _notice_top(beside: Sequence[Sample], inventory: Inventory) -> None:
    top = [s for s in beside if os.path.dirname(s.image) == str(inventory.trees[0].base)]
    if top and 5 * len(top) <= len(beside):
        inventory.notice(
            f"{len(top)} image(s) with a mask are in the top folder, and all others in "
            f"sub-folders. If {top[0].image} is a figure and no sample, move it away."
        )

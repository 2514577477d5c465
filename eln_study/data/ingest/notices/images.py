"""What decoding did to the files: what it left out, turned, cut and scaled."""

from __future__ import annotations

import contextlib
import statistics
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from eln_study.config.text import read_text
from eln_study.data.catalog import Decoding
from eln_study.data.decode.facts import Facts
from eln_study.data.ingest.finding.inventory import Inventory
from eln_study.data.ingest.scan import Scanned
from eln_study.data.ingest.tables import parse_json
from eln_study.data.ingest.wording import readings, to_paste
from eln_study.errors import InputError

DARK = 64
_FEW_LEVELS = 32
_AIR = -900
"""In Hounsfield units, air is below this."""
_CT_WINDOWS = {"soft tissue": [-160, 240], "lung": [-1350, 150], "bone": [-500, 1300]}


def notices(scanned: Sequence[Scanned], decoding: Decoding, inventory: Inventory) -> list[str]:
    return [
        *_notes(scanned),
        # labelme draws on the image as EXIF turns it.
        *(_turned(scanned) if inventory.layout != "labelme" else []),
        *_slice_axis(scanned),
        *_ct_window(scanned, decoding),
        *_unused_intensity(scanned, decoding),
        *(_lost_levels(scanned, decoding) or _dark(scanned)),
    ]


def _notes(scanned: Sequence[Scanned]) -> list[str]:
    noted: dict[str, list[str]] = {}
    for sample, images, masks in scanned:
        for noun, path, facts in (("image", sample.image, images), ("mask", sample.mask, masks)):
            for note in facts[0].notes if facts else ():
                noted.setdefault(f"{noun}(s) {note}", []).append(str(path))
    return [f"{len(paths)} {note}. One is {paths[0]}." for note, paths in noted.items()]


def _turned(scanned: Sequence[Scanned]) -> list[str]:
    turned = [
        sample.image
        for sample, images, masks in scanned
        if masks and images[0].turn != masks[0].turn and sample.mask != sample.image
    ]
    if not turned:
        return []
    return [
        f"{len(turned)} image(s), such as {turned[0]}, are turned by their EXIF orientation, "
        "and their masks are not turned with them. Look at the overlays. If the masks were "
        f"drawn on the stored pixels: {to_paste({'exif': 'false'})}"
    ]


def _volumes(scanned: Sequence[Scanned]) -> list[Facts]:
    return [one.images[0] for one in scanned if one.images[0].volume]


def _slice_axis(scanned: Sequence[Scanned]) -> list[str]:
    """Needs a third of the volumes to agree, since two sides of one can be equal by chance."""
    volumes = _volumes(scanned)
    votes = Counter(facts.better_axis for facts in volumes if facts.better_axis)
    if 3 * max(votes.values(), default=0) <= len(volumes):
        return []
    axis, count = votes.most_common(1)[0]
    sample, images, _ = next(one for one in scanned if one.images[0].better_axis == axis)
    height, width = images[0].shape
    return [
        f"By their voxel spacing or shape, {count} of {len(volumes)} volume(s) have their slices "
        f"along axis {axis}, but are cut along another: {sample.image} gives {len(images)} slices "
        f"of {width}x{height}. To cut along axis {axis}: {to_paste({'slice_axis': axis})}"
    ]


def _ct_window(scanned: Sequence[Scanned], decoding: Decoding) -> list[str]:
    volumes = [facts for facts in _volumes(scanned) if facts.levels]
    if decoding.intensity or not volumes:
        return []
    if _described_as_ct(scanned[0].sample.image):
        cause = "dataset.json says that the volumes are CT"
    elif statistics.median(facts.lowest for facts in volumes) < _AIR:
        cause = f"The volumes hold values below {_AIR}, as CT does"
    else:
        return []
    windows = [(what, {"intensity": window}) for what, window in _CT_WINDOWS.items()]
    return [
        f"{cause}. Without a window, one tissue gets another grey in each volume, and soft tissue "
        f"little contrast. Choose a window, in Hounsfield units:{readings(*windows)}"
    ]


def _described_as_ct(image: str) -> bool:
    """True if the dataset.json of nnU-Net or the Medical Decathlon names CT as the only channel."""
    for folder in Path(image).parents[:2]:
        path = folder / "dataset.json"
        with contextlib.suppress(InputError, AttributeError, KeyError):
            content = parse_json(read_text(path), path) if path.is_file() else {}
            channels = content.get("channel_names") or content["modality"]
            return {name.upper() for name in channels.values()} == {"CT"}
    return False


def _unused_intensity(scanned: Sequence[Scanned], decoding: Decoding) -> list[str]:
    if not decoding.intensity or any(one.images[0].levels for one in scanned):
        return []
    return ["data.intensity has no effect, because all images have 8 bits already."]


def _lost_levels(scanned: Sequence[Scanned], decoding: Decoding) -> list[str]:
    """A notice if scaling leaves most files few grey levels, in one band or in all."""
    files = [one.images[0].levels for one in scanned if one.images[0].levels]
    if not files:
        return []
    worst = statistics.median_low(map(min, files))
    if worst >= _FEW_LEVELS:
        return []
    best = statistics.median_low(map(max, files))
    if best >= _FEW_LEVELS and not str(decoding.intensity).startswith("band_"):
        return [
            f"The bands share one intensity range, which leaves the weakest about {worst} grey "
            f"level(s). To scale each by itself: {to_paste({'intensity': 'band_percentile'})}"
        ]
    rule = decoding.intensity or ("percentile" if _volumes(scanned) else "")
    if str(rule).endswith("percentile"):
        fix = "A fill value or outliers set their range. Set data.intensity to [low, high]."
    else:
        fix = f"To stretch each: {to_paste({'intensity': 'percentile'})}"
    return [f"Most images are nearly flat: scaling leaves about {worst} grey level(s). {fix}"]


def _dark(scanned: Sequence[Scanned]) -> list[str]:
    brightest = max(facts.brightest for one in scanned for facts in one.images)
    if brightest >= DARK:
        return []
    return [
        f"Every image is nearly black (at most {brightest} of 255). Check data.intensity, and "
        "that images and masks are not swapped."
    ]

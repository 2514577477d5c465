"""How the images are cut, scaled and turned: what their files decide, and what they leave open."""

import math
import statistics
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from eln_study.data.catalog import Decoding
from eln_study.data.ingest.questions import Findings, Question, readings, to_paste
from eln_study.data.ingest.scan import ScannedFile
from eln_study.errors import listed

_FEW_LEVELS = 32
_AIR = -900
"""In Hounsfield units, air is below this."""
_CT_WINDOWS = {"soft tissue": [-160, 240], "lung": [-1350, 150], "bone": [-500, 1300]}


def fitted(decoding: Decoding, scanned: Sequence[ScannedFile], findings: Findings) -> Decoding:
    """With the slice axis that the headers give, or the range that 16-bit images use."""
    images = [one.images[0] for one in scanned]
    votes = Counter(image.better_axis for image in images if image.axis_in_header)
    for axis, count in votes.items():
        if axis and 2 * count > len(images):
            findings.append(f"The volumes are cut along axis {axis}, as their headers say.")
            return replace(decoding, slice_axis=axis)
    deep = [image for image in images if image.peak is not None]
    if decoding.intensity or not deep or any(image.volume for image in images):
        return decoding
    peak = max(image.peak or 0 for image in deep)
    # Cameras store 10 to 14 bits in 16-bit files.
    low, high = 0, 2 ** max(8, peak.bit_length()) - 1 if peak < 2**14 else 0xFFFF
    least = math.floor(min(image.span[0] for image in deep))
    if 0 < peak - least < high * _FEW_LEVELS / 256 and high > 255:
        low, high = least, peak
    if (low, high) == (0, 0xFFFF):
        return decoding
    findings.append(f"The 16-bit images are scaled from {low} to {high}, the range that they use.")
    return replace(decoding, intensity=(low, high))


def check_images(scanned: Sequence[ScannedFile], stated: Decoding, layout: str) -> Findings:
    return [
        *_notes(scanned),
        *_turned(scanned, layout),
        *_slice_axis(scanned),
        *_contrast(scanned, stated),
    ]


def _notes(scanned: Sequence[ScannedFile]) -> list[str]:
    noted: dict[str, list[str]] = {}
    for sample, images, masks in scanned:
        for noun, path, facts in (("image", sample.image, images), ("mask", sample.mask, masks)):
            for note in facts[0].notes if facts else ():
                noted.setdefault(f"{noun}(s) {note}", []).append(str(path))
    return [f"{len(paths)} {note}. One is {paths[0]}." for note, paths in noted.items()]


def _turned(scanned: Sequence[ScannedFile], layout: str) -> Findings:
    turned = []
    for sample, (image, *_), masks in scanned:
        # After a quarter turn the mask's size tells, but YOLO's outlines have none.
        sizes_tell = image.turn > 4 and len(set(image.shape)) > 1 and layout != "yolo"
        if masks and image.turn != masks[0].turn and sample.mask != sample.image and not sizes_tell:
            turned.append(sample.image)
    if not turned or layout == "labelme":  # labelme draws on the image as EXIF turns it
        return []
    evidence = (
        f"{len(turned)} image(s), such as {turned[0]}, are turned by their EXIF orientation, and "
        "their masks are not. The overlays show whether they fit."
    )
    reading = ("the masks were drawn on the stored pixels", {"exif": "false"})
    return [Question("exif", evidence, "they were drawn on the turned images", [reading])]


def _slice_axis(scanned: Sequence[ScannedFile]) -> Findings:
    """Needs a third of the volumes to agree, since two sides of one can be equal by chance."""
    volumes = [one for one in scanned if one.images[0].volume]
    votes = Counter(one.images[0].better_axis for one in volumes if one.images[0].better_axis)
    if 3 * max(votes.values(), default=0) <= len(volumes):
        return []
    axis, count = votes.most_common(1)[0]
    sample, images, _ = next(one for one in volumes if one.images[0].better_axis == axis)
    evidence = (
        f"{count} of {len(volumes)} volume(s) seem to have their slices along axis {axis}. Now "
        f"{sample.image} gives {len(images)} slices of {images[0].shape[1]}x{images[0].shape[0]}."
    )
    reading = (f"the slices lie along axis {axis}", {"slice_axis": axis})
    return [Question("slice_axis", evidence, "those are the slices", [reading])]


def _contrast(scanned: Sequence[ScannedFile], stated: Decoding) -> Findings:
    """What scaling to 8 bits has left of the deeper files."""
    deep = {sample.image: images[0] for sample, images, _ in scanned if images[0].levels}
    if not deep:
        unused = "data.intensity has no effect, because all images have 8 bits already."
        return [unused] if stated.intensity else []
    flat = [
        f"{path}: values {image.span[0]:g} to {image.span[1]:g}, {max(image.levels)} grey level(s)"
        for path, image in deep.items()
        if max(image.levels) < _FEW_LEVELS
    ]
    if len(flat) > len(deep) / 10:
        evidence = (
            f"Scaling to 8 bits leaves {len(flat)} of {len(deep)} image(s) nearly flat, as another "
            f"bit depth, an offset or a fill value would.{listed(flat, 4)}\nTo scale all from one "
            "range, set data.intensity to [low, high]."
        )
        others = [("each has a range of its own", {"intensity": "percentile"})]
        others = [] if stated.intensity == "percentile" else others
        return [Question("intensity", evidence, "they are that flat", others)]
    weakest = statistics.median_low(min(image.levels) for image in deep.values())
    if weakest < _FEW_LEVELS and not str(stated.intensity).startswith("band_"):
        return [
            f"The bands share one intensity range, which leaves the weakest about {weakest} grey "
            f"level(s). To scale each by itself: {to_paste({'intensity': 'band_percentile'})}"
        ]
    if not stated.intensity and statistics.median(one.span[0] for one in deep.values()) < _AIR:
        windows = [(what, {"intensity": window}) for what, window in _CT_WINDOWS.items()]
        return [
            f"The volumes hold values below {_AIR}, as CT does. A window, in Hounsfield units, "
            f"gives soft tissue more contrast:{readings(*windows)}"
        ]
    return []

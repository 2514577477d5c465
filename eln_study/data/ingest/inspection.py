"""After the scan: files that fit each other, volumes as slices, and what decoding left out."""

from __future__ import annotations

import statistics
from collections.abc import Sequence
from dataclasses import replace

from eln_study.data.catalog import Decoding
from eln_study.data.decode.facts import Facts
from eln_study.data.ingest.scan import Scanned, Seen
from eln_study.data.ingest.wording import PLACE, to_paste
from eln_study.errors import InputError, listed

DARK = 64
_FEW_LEVELS = 24
_SCALED = "The 16-bit images use only {} bits, so they are scaled from 0 to {} (data.intensity)."


def check_files(scanned: Sequence[Scanned]) -> None:
    broken = {}
    for sample, images, masks in scanned:
        if images[0].error:
            broken[sample.image] = images[0].error
        elif masks and masks[0].error:
            broken[f"{sample.mask}{f' (for {sample.id})' * bool(sample.shapes)}"] = masks[0].error
    if broken:
        lines = [f"{path}: {error}" for path, error in sorted(broken.items())]
        raise InputError(f"{len(lines)} file(s) cannot be used.{listed(lines)}", *PLACE)
    if unequal := [fault for one in scanned if one.masks and (fault := _misfit(one))]:
        raise InputError(
            f"{len(unequal)} mask(s) differ in size from their images. Export them again at the "
            f"image's size, or leave them out with data.train_list.{listed(unequal)}",
            *PLACE,
        )
    if flipped := [
        f"{sample.mask} is {masks[0].axes}, its image {images[0].axes}"
        for sample, images, masks in scanned
        if masks and "" not in (images[0].axes, masks[0].axes) and images[0].axes != masks[0].axes
    ]:
        raise InputError(
            f"{len(flipped)} mask(s) are stored in another orientation than their images. Resample "
            f"each onto its image's grid.{listed(flipped)}",
            *PLACE,
        )


def _misfit(scanned: Scanned) -> str:
    sample, images, masks = scanned
    name = f"{sample.mask}{f' (for {sample.id})' * bool(sample.shapes)}"
    if len(images) != len(masks):
        bands = " (if its pages are bands, set data.bands)" * (len(masks) == 1)
        return f"{name} has {len(masks)} page(s) or slice(s), its image {len(images)}{bands}"
    image, mask = images[0].shape, masks[0].shape
    if image == mask:
        return ""
    hint = " (turned; check the EXIF rotation)" * (image == mask[::-1])
    if hint and images[0].turn != masks[0].turn:
        hint = " (turned by EXIF; if the mask was drawn on the stored pixels, set data.exif=false)"
    return f"{name} is {mask[1]}x{mask[0]}, its image {image[1]}x{image[0]}{hint}"


def slices(scanned: Scanned) -> list[Seen]:
    """A volume's slices are counted from 1, as in SSL4MIS's lists."""
    sample, images, masks = scanned
    if len(images) == 1:
        return [Seen(sample, images[0], masks[0] if masks else None)]
    return [
        Seen(
            replace(sample, id=slice_name(sample.id, page), page=page, volume=sample.id),
            image,
            masks[page] if masks else None,
        )
        for page, image in enumerate(images)
    ]


def slice_name(volume: str, page: int) -> str:
    return f"{volume}_slice_{page + 1}"


def with_depth(decoding: Decoding, scanned: Sequence[Scanned]) -> tuple[Decoding, list[str]]:
    """Cameras store 10 to 14 bits in 16-bit files. The high byte alone would be nearly black."""
    images = [one.images[0] for one in scanned]
    peak = max((facts.deep[1] for facts in images if facts.deep), default=0xFFFF)
    if decoding.intensity or peak >= 2**14 or any(facts.volume for facts in images):
        return decoding, []
    bits = max(8, peak.bit_length())
    return replace(decoding, intensity=(0, 2**bits - 1)), [_SCALED.format(bits, 2**bits - 1)]


def notices(scanned: Sequence[Scanned], decoding: Decoding, upright_labels: bool) -> list[str]:
    """`upright_labels`: are the labels known to be drawn on the image as EXIF turns it?"""
    noted: dict[str, list[str]] = {}
    for sample, images, masks in scanned:
        for noun, path, facts in (("image", sample.image, images), ("mask", sample.mask, masks)):
            for note in facts[0].notes if facts else ():
                noted.setdefault(f"{noun}(s) {note}", []).append(
                    sample.id if sample.shapes else str(path)
                )
    found = [f"{len(paths)} {note}. One is {paths[0]}." for note, paths in noted.items()]
    turned = [
        sample.image
        for sample, images, masks in scanned
        if masks and images[0].turn != masks[0].turn and sample.mask != sample.image
    ]
    if turned and not upright_labels:
        found.append(
            f"{len(turned)} image(s), such as {turned[0]}, are turned by their EXIF orientation, "
            "and their masks are not turned with them. Look at the overlays. If the masks were "
            f"drawn on the stored pixels: {to_paste({'exif': 'false'})}"
        )
    return found + _contrast([facts for one in scanned for facts in one.images], decoding)


def _contrast(images: list[Facts], decoding: Decoding) -> list[str]:
    deep = [facts.deep for facts in images if facts.deep]
    if deep and not isinstance(decoding.intensity, str):
        low, high = decoding.intensity or (0, 0xFFFF)
        spans = [min(high, top) - max(low, bottom) for bottom, top in deep]
        if (levels := max(0, 255 * statistics.median(spans) / (high - low))) < _FEW_LEVELS:
            return [
                f"Most 16-bit images are nearly black or flat: about {levels + 1:.0f} grey "
                "level(s) are left of them. To stretch each: --set data.intensity=percentile"
            ]
    if (brightest := max(facts.brightest for facts in images)) < DARK:
        return [
            f"Every image is nearly black (at most {brightest} of 255). Check data.intensity, and "
            "that images and masks are not swapped."
        ]
    return []

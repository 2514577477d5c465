"""After the scan: checks that images and masks fit each other, and cuts volumes into slices."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from eln_study.data.catalog import Decoding, Sample
from eln_study.data.ingest.finding.words import meaning
from eln_study.data.ingest.scan import Scanned, Seen
from eln_study.data.ingest.wording import PLACE, to_paste
from eln_study.errors import InputError, listed

_SCALED = "The 16-bit images use only {} bits, so they are scaled from 0 to {} (data.intensity)."


def check_files(scanned: Sequence[Scanned]) -> None:
    broken = {}
    for sample, images, masks in scanned:
        if images[0].error:
            broken[sample.image] = images[0].error
        elif masks and masks[0].error:
            broken[_mask_name(sample)] = masks[0].error
    if broken:
        lines = [f"{path}: {error}" for path, error in sorted(broken.items())]
        message = f"{len(lines)} file(s) cannot be used.{listed(lines)}{_sound_folder(scanned)}"
        raise InputError(message, *PLACE)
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


def _sound_folder(scanned: Sequence[Scanned]) -> str:
    """Offers `data.masks_from` if one folder holds all the usable masks, and no others."""
    folders = [(Path(s.mask).parent.name, masks[0].error) for s, _, masks in scanned if s.mask]
    sound = {name for name, error in folders if not error}
    broken = {name for name, error in folders if error}
    if len(sound) != 1 or not broken or sound & broken or meaning(min(sound)).split:
        return ""
    return f"\nIf only '{min(sound)}' holds masks: {to_paste({'masks_from': min(sound)})}"


def _mask_name(sample: Sample) -> str:
    return f"{sample.mask} (for {sample.id})" if sample.shapes else str(sample.mask)


def _misfit(scanned: Scanned) -> str:
    sample, images, masks = scanned
    name = _mask_name(sample)
    if len(images) != len(masks):
        bands = " (if its pages are bands, set data.bands)" if len(masks) == 1 else ""
        return f"{name} has {len(masks)} page(s) or slice(s), its image {len(images)}{bands}"
    image, mask = images[0].shape, masks[0].shape
    if image == mask:
        return ""
    hint = " (turned; check the EXIF rotation)" if image == mask[::-1] else ""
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
    """Scale from the depth in use, where a camera stored 10 to 14 bits in 16-bit files."""
    images = [one.images[0] for one in scanned]
    peak = max((facts.peak for facts in images if facts.peak is not None), default=0xFFFF)
    if decoding.intensity or peak >= 2**14 or any(facts.volume for facts in images):
        return decoding, []
    bits = max(8, peak.bit_length())
    return replace(decoding, intensity=(0, 2**bits - 1)), [_SCALED.format(bits, 2**bits - 1)]

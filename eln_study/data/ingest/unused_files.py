"""Every file under the data's folders is used, or named with the reason why not."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from eln_study.data.catalog import Sample, Taken, Unused
from eln_study.data.ingest.files import HDF5_TYPES, MASK_TYPES, File, Split, group_by
from eln_study.data.ingest.inventory import TITLES, Inventory, Reason
from eln_study.data.ingest.questions import Findings, Question
from eln_study.data.ingest.splits.by_name import shared_start
from eln_study.errors import DataError, InputError, listed

_ELSEWHERE = Reason("it lies outside the folders that are read")
_NOT_DATA = Reason("neither an image nor a mask", expected=True)
_MOST_OPENED = 50


class FileUsage:
    def __init__(
        self, inventory: Inventory, splits: Mapping[Split, Sequence[Sample]], from_root: bool
    ) -> None:
        self.inventory, self.splits = inventory, splits
        bases = [os.path.abspath(tree.base) for tree in inventory.trees]
        self.base = bases[0] if from_root else os.path.commonpath(bases)
        used = {p for split in splits.values() for s in split for p in (s.image, s.mask) if p}
        used = {os.path.abspath(path) for path in (*used, *inventory.taken)}
        reasons: dict[str, Reason] = {}
        for tree in inventory.trees:
            reasons |= {p: Reason(why, expected=True) for p, why in tree.passed_over.items()}
            reasons |= {path: Reason(why, "folder") for path, why in tree.unreadable.items()}
            _check_readable(tree.unreadable, tree.base, used)
            rest = [file for file in tree.files if os.path.abspath(file.path) not in used]
            for position, file in enumerate(rest):
                own = inventory.left.get(file.path)
                reasons[file.path] = own or _reason(file, position < _MOST_OPENED)
        self.reasons = {self._short(path): reasons[path] for path in sorted(reasons)}

    def unused(self) -> tuple[Unused, ...]:
        return tuple(Unused(path, reason.why) for path, reason in self.reasons.items())

    def findings(self) -> Findings:
        """One for each reason why files that look like data are not used."""
        unexpected = [path for path, reason in self.reasons.items() if not reason.expected]
        paths = group_by(unexpected, self.reasons.__getitem__)
        found: Findings = []
        for reason, own in sorted(paths.items(), key=lambda item: -len(item[1])):
            text = f"{len(own):,} {reason.noun}(s) are not used, such as {own[0]}: {reason.why}."
            found.append(
                Question("unused_masks", text, "they are not needed") if reason.lost_label else text
            )
        return found

    def taken(self) -> tuple[Taken, ...]:
        rows = []
        for split, samples in self.splits.items():
            masks = {s.mask for s in samples if s.mask and (s.mask != s.image or not s.shapes)}
            for kind, paths in (("images", {s.image for s in samples}), ("masks", masks)):
                if paths:
                    rows.append(Taken(f"{TITLES[split]} {kind}", self._pattern(paths), len(paths)))
        rows += [Taken(what, self._short(path), 1) for path, what in self.inventory.taken.items()]
        return tuple(rows)

    def _short(self, path: str) -> str:
        return os.path.abspath(path).removeprefix(self.base + os.sep)

    def _pattern(self, paths: Iterable[str]) -> str:
        """A glob that shows what the paths share."""
        parts = [self._short(path).split(os.sep) for path in paths]
        if len(set(map(len, parts))) > 1:
            return os.sep.join([*shared_start(map(tuple, parts)), "**"])
        return os.sep.join(map(_wildcard, zip(*parts, strict=True)))


def _wildcard(names: Sequence[str]) -> str:
    if len(set(names)) == 1:
        return names[0]
    ending = "".join(shared_start(tuple(name[::-1]) for name in names))[::-1]
    return re.sub(r"^[^._-]*", "*", ending)


def _reason(file: File, look_inside: bool) -> Reason:
    if why := true_name(file, look_inside):
        return Reason(why, expected=file.type not in UNREAD_IMAGE_TYPES)
    return _ELSEWHERE if file.type in (*MASK_TYPES, *HDF5_TYPES) else _NOT_DATA


def _check_readable(unreadable: Mapping[str, str], base: Path, used: set[str]) -> None:
    """Refuse an unreadable folder inside the data, since it may hold some of the data."""
    for folder, why in unreadable.items():
        top = os.path.abspath(base.joinpath(*Path(folder).relative_to(base).parts[:1]))
        if any(path.startswith(top + os.sep) for path in used):
            raise DataError(f"{folder} {why}.")


_TO_PNG = "convert it to PNG or TIFF"
_TO_MASKS = "draw it into one PNG mask for each image"
_UNPACK = "unpack it into images/ and masks/"
_IMAGES = {
    ".heic .heif": "a HEIC photo; convert it to JPEG",
    ".cr2 .cr3 .nef .arw .dng .orf .raf .rw2": "a camera's raw file; develop it to JPEG or TIFF",
    ".dcm .dicom .ima": "DICOM; convert each series to NIfTI, as dcm2niix does",
    ".nrrd .nhdr": "a NRRD volume; convert it to NIfTI",
    ".mha .mhd": "a MetaImage volume; convert it to NIfTI",
    ".mgz .mnc .mrc .img .hdr": "an MGH, MINC, MRC, Analyze or ENVI file; convert it to NIfTI",
    ".svs .ndpi .mrxs .scn": "a whole-slide image; cut it into tiles",
    ".czi .nd2 .lif .lsm .oib": "a microscope's own format; export it as TIFF",
    ".exr .pfm .jxl .psd .xcf .fits .ico .svg .eps": f"a type of image that is not read; {_TO_PNG}",
    ".mp4 .avi .mov .mkv .webm": "a video; save its frames as images",
    ".npz": "a NumPy .npz archive; save each array as .npy",
}
_OTHERS = {
    ".parquet .arrow": f"a Parquet or Arrow table, as Hugging Face stores data sets; {_UNPACK}",
    ".tfrecord .tfrecords .record": f"a TFRecord file; {_UNPACK}",
    ".mdb .zarr .nc": f"an LMDB, Zarr or NetCDF store; {_UNPACK}",
    ".zip .tar .gz .tgz .7z .rar .xz .bz2": "an archive; unpack it",
    ".pkl .pickle .pt .pth": f"a pickle, which is never loaded; {_UNPACK}",
    ".geojson .shp .gpkg .kml": f"GeoJSON or another map layer; {_TO_MASKS}",
    ".roi": f"an ImageJ ROI; {_TO_MASKS}",
    ".ndjson .jsonl": f"JSON Lines, as Labelbox exports; {_TO_MASKS}",
}
_EXPORT = "export it as COCO JSON or PNG masks"
_PANOPTIC = (
    "COCO panoptic JSON, whose pictures hold segment ids; save one mask of class ids for each "
    "image, with each segment's category_id in place of its id"
)
_BY_CONTENT = {
    (".csv", ".tsv"): {
        rb"(?i)encoded_?pixels|\brle|[,;\t][0-9]+( [0-9]+){3}": (
            f"a run-length CSV, as Kaggle competitions use; {_TO_MASKS}"
        ),
        rb"region_shape_attributes": f"a VGG Image Annotator (VIA) export; {_EXPORT}",
    },
    (".json",): {
        rb'"(?:from_name|brushlabels|polygonlabels)"': f"a Label Studio export; {_EXPORT}",
        rb'"(?:_via_|shape_attributes)': f"a VGG Image Annotator (VIA) export; {_EXPORT}",
        rb'"(?:classTitle|geometryType)"': f"a Supervisely export; {_EXPORT}",
        rb'"segments_info"': _PANOPTIC,
        rb'"FeatureCollection"': f"GeoJSON; {_TO_MASKS}",
        rb'"imgHeight"': f"Cityscapes' polygons; {_TO_MASKS}",
        rb"darwin": f"a V7 Darwin export; {_EXPORT}",
    },
    (".xml",): {
        rb"<annotations>": "CVAT's XML; export it as 'Segmentation mask' or COCO",
        rb"<bndbox>": "Pascal VOC XML, which holds boxes, not outlines; export the masks too",
        rb"<(?:ASAP_)?Annotations|<polygon>": f"outlines in XML; {_TO_MASKS}",
    },
}
_LABEL_STUDIO = re.compile(r"task-[0-9]+-annotation-[0-9]+-by-.+-[0-9]+")


def _by_type(table: dict[str, str]) -> dict[str, str]:
    return {ending: why for endings, why in table.items() for ending in endings.split()}


UNREAD_IMAGE_TYPES = _by_type(_IMAGES)
"""Types that hold images but are not read, and what to do with each."""
_UNREAD_TYPES = UNREAD_IMAGE_TYPES | _by_type(_OTHERS)


def true_name(file: File, look_inside: bool) -> str:
    """What an unread file is and what to do with it, or nothing."""
    if _LABEL_STUDIO.fullmatch(file.stem):
        return (
            "a Label Studio brush export, with one file for each class and task; merge each task's "
            "files into one mask of class ids, named as its image"
        )
    marks = next((marks for types, marks in _BY_CONTENT.items() if file.type in types), {})
    start = head(file.path) if marks and look_inside else b""
    found = (why for mark, why in marks.items() if re.search(mark, start))
    return _UNREAD_TYPES.get(file.type) or next(found, "")


def head(path: str, size: int = 2**16, *, from_end: bool = False) -> bytes:
    """The start or the end of a file, without the zeros of UTF-16. Empty if it cannot be read."""
    try:
        if not os.path.isfile(path):
            return b""
        with open(path, "rb") as file:
            if from_end:
                file.seek(max(0, os.path.getsize(path) - size))
            return file.read(size).replace(b"\0", b"")
    except OSError:
        return b""


def refuse_known(files: Sequence[File], setting: str) -> None:
    """Called where no image has a mask. Raises if the files are in a form that has a name."""
    opened: Counter[str] = Counter()
    named: dict[str, list[str]] = {}
    for file in files:
        opened[file.type] += 1
        if why := true_name(file, opened[file.type] <= _MOST_OPENED):
            named.setdefault(why, []).append(file.path)
    if named:
        ordered = sorted(named.items(), key=lambda item: -len(item[1]))
        lines = [f"{own[0]} (1 of {len(own)}) is {why}." for why, own in ordered]
        raise InputError(f"the data is in a form that is not read.{listed(lines)}", setting)


def refuse_panoptic(paths: Sequence[str]) -> None:
    """Raises if one of these is COCO panoptic JSON. A long list of images may come first in it."""
    for path in paths[:_MOST_OPENED]:
        if b'"segments_info"' in head(path) + head(path, from_end=True):
            message = f"the data is in a form that is not read.\n  {path} is {_PANOPTIC}."
            raise DataError(message, "data.masks")

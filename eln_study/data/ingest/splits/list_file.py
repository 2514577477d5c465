"""Reads a file that lists images: ids, paths, `image mask` lines, CSV, JSON or YAML."""

import os
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from eln_study.config.text import read_text
from eln_study.data.catalog import Sample
from eln_study.data.ingest.files import (
    HDF5_TYPES,
    IMAGE_TYPES,
    Split,
    canonical,
    meaning,
    stem_and_type,
)
from eln_study.data.ingest.text_tables import Row, as_word, rows_of, structure_of, under_header
from eln_study.errors import InputError, listed

LIST_TYPES = (".txt", ".csv", ".tsv", ".list", ".lst", ".json", ".yaml", ".yml")
_TYPES = sorted((*IMAGE_TYPES, *HDF5_TYPES), key=len, reverse=True)
_FIRST_PATH = re.compile(
    rf"(.*?)(?:{'|'.join(map(re.escape, _TYPES))})[\"']?(?:$|[\s,;|])", re.IGNORECASE
)
_IMAGE_HEADING = re.compile(
    r"(?:sat|rgb|input)?(?:image|img|photo|file|path|scan|case|sample|frame|volume)s?"
    r"(?:file)?(?:id|name|path)?s?|(?:id|name|stem)s?"
)
_SPLIT_HEADINGS = ("split", "set", "subset", "phase", "partition", "usage", "stage", "fold")
_SLICE = re.compile(r"_slice_?[0-9]+$")
_MOST_COLUMNS = 4


class ListEntry(NamedTuple):
    line: int
    name: str
    """The image's id or path, without an extension."""


class FaultyListError(InputError):
    """The file is a list of these images, but some of its lines are wrong."""


def select(path: Path, samples: Sequence[Sample], setting: str, fold: int = 0) -> list[int]:
    """The positions in `samples` of the images that a list names, in ascending order.

    A line names the image whose id or path shares the longest ending with it, so paths from
    another machine work; or else a volume, a group, a folder or a mask. Of several such images, the
    one nearest to the list is meant. A line that names nothing, or still several, is an error. A
    mask after the image is passed over.
    """
    index = _Index(samples)
    split = meaning(setting.removeprefix("data.")).split
    outcomes = []
    for entries in _readings(path, split, fold):
        outcomes.append(index.resolve(entries, path))
        if not outcomes[-1][1]:
            break
    chosen, faults = min(outcomes, key=lambda outcome: len(outcome[1]))
    if faults:
        unrelated = not chosen and all(fault.endswith("not found") for fault in faults)
        raise (InputError if unrelated else FaultyListError)(
            f"{len(faults)} line(s) of a list name none of the {len(samples)} images that it "
            f"chooses from. Correct the list or {setting}.{listed(faults)}",
            setting,
        )
    if not chosen:
        raise InputError(f"{path} is empty, so its split is. Fill it, or set {setting}.", setting)
    return sorted(chosen)


def count_named(path: str, samples: Sequence[Sample], setting: str) -> int:
    """How many of the samples a file names, or 0 if it is no list of them."""
    try:
        return len(select(Path(path), samples, setting))
    except InputError:
        return 0


def splits_in(path: Path) -> set[Split]:
    """The splits of a file that lists several, under keys or in a column."""
    text = read_text(path)
    if (structure := structure_of(text, path)) is not None:
        return set(_by_split(next(iter(_folds(structure)), structure)))
    headings, rows = under_header(rows_of(text, path), _IMAGE_HEADING.fullmatch)
    return set(filter(None, _split_column(headings, rows)))


def count_folds(path: Path) -> int:
    """0 unless the file is a list of folds, as nnU-Net's splits_final.json is."""
    return len(_folds(structure_of(read_text(path), path)))


def _folds(structure: Any) -> list[Any]:
    return structure if isinstance(structure, list) and all(map(_by_split, structure)) else []


def _readings(path: Path, split: Split | None, fold: int) -> list[list[ListEntry]]:
    """The ways to take an image from each line, the likeliest first."""
    text = read_text(path)
    if (structure := structure_of(text, path)) is not None:
        if folds := _folds(structure):
            if fold >= len(folds):
                message = f"{path} has the folds 0 to {len(folds) - 1}, but data.fold is {fold}."
                raise InputError(message, "data.fold")
            structure = folds[fold]
        return _of_structure(structure, path, split)
    rows = rows_of(text, path)
    headings, below = under_header(rows, lambda w: _IMAGE_HEADING.fullmatch(w) or w == "split")
    if len(headings) > 1:
        return _of_table(headings, below, path, split)
    whole = [ListEntry(row.line, _name(row.text.split("\t")[0])) for row in rows]
    readings = [whole]
    # pandas heads a column that has no name with 0.
    if headings or (len(rows) > 1 and rows[0].text in ("0", ",0")):
        readings.append(whole[len(rows) - len(below) or 1 :])
        rows = rows[len(rows) - len(below) or 1 :]
    rows = [row if len(row.cells) > 1 else row._replace(cells=row.text.split()) for row in rows]
    rows = _in_split(rows, _split_column([], rows), split)
    return readings + _columns(rows, range(_MOST_COLUMNS))


def _of_table(
    headings: list[str], rows: list[Row], path: Path, split: Split | None
) -> list[list[ListEntry]]:
    named = [n for n, heading in enumerate(headings) if _IMAGE_HEADING.fullmatch(heading)]
    if not named and not any(map(_SPLIT_HEADINGS.__contains__, headings)):
        raise InputError(f"{path}: no column holds the images. Call that column 'image'.")
    named.sort(key=lambda column: headings[column] in ("id", "ids"))  # may just count the rows
    rows = _in_split(rows, _split_column(headings, rows), split)
    return _columns(rows, named[:_MOST_COLUMNS] or range(_MOST_COLUMNS))


def _split_column(headings: list[str], rows: list[Row]) -> list[Split | None]:
    """Each row's split, if a column holds them."""
    for column in range(min(20, len(rows[0].cells) if rows else 0)):
        cells = [row.cells[column] if column < len(row.cells) else "" for row in rows]
        splits = [own.split if (own := meaning(cell[:20])).rank[0] == 0 else None for cell in cells]
        headed = any(heading in _SPLIT_HEADINGS for heading in headings[column : column + 1])
        if all(splits) or (headed and any(splits)):
            return splits
    return []


def _in_split(rows: list[Row], splits: list[Split | None], split: Split | None) -> list[Row]:
    if split not in ("train", "val", "test") or len(set(splits)) < 2:
        return rows
    return [row for row, own in zip(rows, splits, strict=True) if own == split]


def _columns(rows: list[Row], columns: Sequence[int]) -> list[list[ListEntry]]:
    def counts_rows(entries: list[ListEntry]) -> bool:
        numbers = [entry.name.rstrip(".:)") for entry in entries]
        return any(numbers == [str(start + n) for n in range(len(rows))] for start in (0, 1))

    width = min((len(row.cells) for row in rows), default=0)
    cells = [[(row.line, row.cells[n]) for row in rows] for n in columns if n < width]
    # A column of file names beats one of numbers, which may be the rows' old positions.
    cells.sort(key=lambda column: not _FIRST_PATH.match(column[0][1]))
    found = [[ListEntry(line, _name(cell)) for line, cell in column] for column in cells]
    if len(found) > 1:
        # A number that is repeated, or that counts the lines, is no image, whatever it matches.
        found = [c for c in found if not counts_rows(c) and 2 * len({e.name for e in c}) > len(c)]
    return found or [[ListEntry(row.line, _name(row.text)) for row in rows]]


def _by_split(structure: Any) -> dict[Split, Any]:
    items = structure.items() if isinstance(structure, dict) else ()
    named = [(meaning(key), value) for key, value in items if isinstance(value, list) and value]
    named.sort(key=lambda item: item[0].rank, reverse=True)
    return {own.split: value for own, value in named if own.split and own.pure}


def _of_structure(structure: Any, path: Path, split: Split | None) -> list[list[ListEntry]]:
    if isinstance(structure, dict):
        lists = [value for value in structure.values() if isinstance(value, list)]
        own = _by_split(structure).get(split) if split else None
        structure = own or structure.get("images") or (lists[0] if len(lists) == 1 else None)
    if not isinstance(structure, list):
        raise InputError(f"{path}: holds no list of {split or 'image'} names. Give one.")
    if structure and all(isinstance(item, dict) for item in structure):
        keys = list(structure[0])
        rows = [
            Row(n, "", [str(item.get(key, "")) for key in keys])
            for n, item in enumerate(structure, start=1)
        ]
        return _of_table([as_word(key) for key in keys], rows, path, split)
    items = [item[0] if isinstance(item, list) and item else item for item in structure]
    return [[ListEntry(n, _name(str(item))) for n, item in enumerate(items, start=1)]]


def _name(text: str) -> str:
    first = _FIRST_PATH.match(text := canonical(text))
    return (first[1] if first else text).strip().strip("\"'")


class _Index:
    def __init__(self, samples: Sequence[Sample]) -> None:
        self.samples = samples
        self.by_ending: dict[tuple[str, ...], set[int]] = defaultdict(set)
        self.by_id: dict[str, set[int]] = defaultdict(set)
        self.wholes: dict[str, set[int]] = defaultdict(set)
        self.by_mask: dict[str, set[int]] = defaultdict(set)
        for position, sample in enumerate(samples):
            if sample.mask and not sample.shapes:
                self.by_mask[stem_and_type(os.path.basename(sample.mask))[0]].add(position)
            self.by_id[sample.id].add(position)
            for whole in {sample.volume, sample.group, *sample.id.split("/")[:-1]} - {""}:
                self.wholes[whole].add(position)
            for name in (sample.id, stem_and_type(canonical(sample.image))[0]):
                for ending in _endings(name):
                    self.by_ending[ending].add(position)

    def resolve(self, entries: list[ListEntry], path: Path) -> tuple[set[int], list[str]]:
        chosen: set[int] = set()
        faults = []
        for line, name in entries:
            matches = self._images(name)
            if not matches and name in self.wholes:
                chosen |= self.wholes[name]
                continue
            # Splits are chosen before volumes are cut into slices.
            matches = matches or self._images(_SLICE.sub("", name), volumes_only=True)
            matches = self._nearest(matches or self.by_mask.get(name, set()), path)
            if len({self.samples[position].image for position in matches}) == 1:
                chosen |= matches
            else:
                many = f"could be {len(matches)} images; add its folder"
                faults.append(
                    f"{path}:{line}: '{name[:120]}' {many if matches else 'was not found'}"
                )
        return chosen, faults

    def _nearest(self, matches: set[int], path: Path) -> set[int]:
        """Exports side by side repeat their names, and each list means those of its own export."""
        if len(matches) > 1:
            for folder in Path(os.path.abspath(path)).parents:
                start = os.path.join(folder, "")
                if inside := {p for p in matches if self.samples[p].image.startswith(start)}:
                    return inside
        return matches

    def _images(self, name: str, volumes_only: bool = False) -> set[int]:
        endings = (self.by_ending[ending] for ending in _endings(name) if ending in self.by_ending)
        matches = self.by_id.get(name) or {
            position for position in next(endings, ()) if _same_folder(name, self.samples[position])
        }
        return {p for p in matches if not volumes_only or _is_whole_volume(self.samples[p])}


def _is_whole_volume(sample: Sample) -> bool:
    stacked = sample.image.lower().endswith((".nii", ".gz", ".tif", ".tiff", *HDF5_TYPES))
    return stacked and not _SLICE.search(sample.id)


def _endings(name: str) -> list[tuple[str, ...]]:
    parts = tuple(part for part in name.split("/") if part not in ("", "."))[-32:]
    return [parts[start:] for start in range(len(parts))]


def _same_folder(name: str, sample: Sample) -> bool:
    """True if the folders in `name` fit the sample, so that `b/001` never selects `a/001`."""
    wanted = name.split("/")[-2::-1]
    on_disk = canonical(sample.image).split("/")[-2::-1]
    folders = sample.id.split("/")[-2::-1]
    if all(one == other for one, other in zip(wanted, folders, strict=False)):
        return True
    # An id leaves out folders such as `images`, which a path has.
    depth = max((on_disk.index(folder) + 1 for folder in folders if folder in on_disk), default=0)
    return bool(depth) and wanted[:depth] == on_disk[:depth]

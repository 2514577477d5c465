"""The files below a folder or in a glob, and what their names say: which split, image or mask."""

import functools
import glob
import os
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple, TypeVar

from eln_study.errors import DataError, InputError, listed

PICTURE_TYPES = (
    *(".jpg", ".jpeg", ".jpe", ".jfif", ".mpo", ".png", ".bmp", ".dib", ".tif", ".tiff", ".webp"),
    *(".ppm", ".pgm", ".pbm", ".pnm", ".gif", ".jp2", ".j2k", ".avif", ".tga", ".pcx", ".qoi"),
)
NIFTI_TYPES = (".nii", ".nii.gz")
HDF5_TYPES = (".h5", ".hdf5")
IMAGE_TYPES = (*PICTURE_TYPES, *NIFTI_TYPES, ".npy")
MASK_TYPES = (*IMAGE_TYPES, ".mat")
MAX_FILES = 2_000_000

CLUTTER = "hidden, or left by an operating system"
OWN_OUTPUT = "written by eln-study"
_CLUTTER_NAMES = (".", "__MACOSX", "@eaDir", "Thumbs.db", "desktop.ini")
_PREDICTED = {"masks", "overlays"}
_OWN_MARKS = {"runs": ("workspace.json", "overlays.png"), "": ("student.safetensors",)}
T = TypeVar("T")
K = TypeVar("K")


class File(NamedTuple):
    path: str
    folders: tuple[str, ...]
    """Those between the tree's base and the file."""
    stem: str
    type: str
    """Its extension, in lower case."""

    @property
    def name(self) -> str:
        return "/".join((*self.folders, self.stem))


@dataclass
class FileTree:
    base: Path
    files: list[File] = field(default_factory=list)
    passed_over: dict[str, str] = field(default_factory=dict)
    """Why each other file, or whole folder, cannot be data."""
    unreadable: dict[str, str] = field(default_factory=dict)
    empty: list[tuple[str, ...]] = field(default_factory=list)
    """The folders that hold nothing."""

    def of_type(self, types: Collection[str]) -> list[File]:
        return [file for file in self.files if file.type in types]

    def add(self, path: str, folders: tuple[str, ...], name: str) -> None:
        if any(part.startswith(_CLUTTER_NAMES) for part in (*folders, name)):
            self.passed_over[path] = CLUTTER
        else:
            self.files.append(File(path, folders, *stem_and_type(canonical(name))))
        if len(self.files) + len(self.passed_over) > MAX_FILES:
            raise DataError(
                f"{self.base} holds more than {MAX_FILES:,} files. Name the data's own folder."
            )


def group_by(items: Iterable[T], key: Callable[[T], K]) -> dict[K, list[T]]:
    groups: dict[K, list[T]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups


def canonical(name: str) -> str:
    """macOS and Linux spell accents differently, and Windows its slashes."""
    return unicodedata.normalize("NFC", name).replace("\\", "/")


def stem_and_type(name: str) -> tuple[str, str]:
    if name.lower().endswith(".nii.gz"):
        return name[:-7], ".nii.gz"
    stem, extension = os.path.splitext(name)
    return stem, extension.lower()


def gather(where: str, setting: str) -> FileTree:
    """The files in a folder or a glob."""
    if os.path.isdir(where):
        return walk(Path(where))
    if not glob.has_magic(where):
        raise InputError(f"{where} is not a folder. Correct {setting}.", setting)
    tree = FileTree(_fixed_part(where))
    for path in sorted(filter(os.path.isfile, glob.glob(where, recursive=True))):
        *folders, name = Path(os.path.relpath(path, tree.base)).parts
        tree.add(path, tuple(map(canonical, folders)), name)
    return tree


def walk(base: Path, *, deep: bool = True) -> FileTree:
    tree = FileTree(base)

    def unreadable(error: OSError) -> None:
        tree.unreadable[error.filename] = f"cannot be read: {error.strerror}"

    for folder, inner, names in os.walk(base, onerror=unreadable, followlinks=True):
        below = tuple(map(canonical, Path(folder).relative_to(base).parts))
        if below and (why := _not_data(Path(folder), len(below), {*inner, *names})):
            tree.passed_over[folder] = why
            inner.clear()
            continue
        if not inner and not names:
            tree.empty.append(below)
        for name in names:
            tree.add(os.path.join(folder, name), below, name)
        if not deep:
            break
    tree.files.sort()
    return tree


def _not_data(folder: Path, depth: int, entries: set[str]) -> str:
    above = folder.parents[:depth] if folder.is_symlink() else ()
    if any(earlier.resolve().is_relative_to(folder.resolve()) for earlier in above):
        return "a link to a folder above it"
    if folder.name == ".git" or "pyvenv.cfg" in entries:
        return "a repository's history, or a Python environment"
    marks = (*_OWN_MARKS[""], *_OWN_MARKS.get(folder.name, ()))
    own = any(mark in entries for mark in marks) or entries - {"classes.csv"} == _PREDICTED
    return OWN_OUTPUT if own else ""


def _fixed_part(pattern: str) -> Path:
    """The folder before a glob's first wildcard."""
    base = Path()
    for part in Path(pattern).parent.parts:
        plain = part.replace("[[]", "[").replace("[*]", "*").replace("[?]", "?")
        if glob.escape(plain) != part:
            break
        base /= plain
    return base


def files_in(folder: Path, types: Collection[str], suffix: str = "") -> dict[str, str]:
    """From name to path, in order, for the stems that end in `suffix`. The folder may be absent."""
    found: dict[str, str] = {}
    for file in walk(folder).of_type(types):
        name = file.name.removesuffix(suffix)
        if file.stem.endswith(suffix) and found.setdefault(name, file.path) != file.path:
            both = listed([found[name], file.path])
            raise DataError(f"two files are both '{name}'. Remove one.{both}")
    return dict(sorted(found.items()))


Split = Literal["train", "val", "test", "unlabeled"]
Role = Literal["image", "mask"]

# Of two folders for one split, the one whose word comes first here is taken.
SPLIT_WORDS: dict[Split, tuple[str, ...]] = {
    "train": ("train", "training", "trn", "trainval", "trainaug", "tr"),
    "val": (
        *("val", "valid", "validation", "validate", "validating", "vali", "dev", "eval"),
        *("evaluation", "holdout", "heldout"),
    ),
    "test": ("test", "testing", "tests", "tst", "ts"),
    "unlabeled": ("unlabeled", "unlabelled", "unlabel", "unannotated", "unsup"),
}
_SPLITS = {word: split for split, words in SPLIT_WORDS.items() for word in words}
_ONLY_BESIDE_A_ROLE = ("tr", "ts")  # imagesTr
_FILLERS = ("set", "sets", "data", "dataset", "split", "dir", "folder", "list", "ids", "files")
_MASK = re.compile(
    r"(?!masked|labelme|unlabel|unannot).*(?:mask|label|annot|truth).*"
    r"|gts?|anns?|annos?|segs?|segmaps?|segmentations?|manual|trimaps?|targets?|lbls?|msks?"
)
_PLAINLY_IMAGE = re.compile(r".*(?:image|img|photo).*")
_IMAGE = re.compile(
    r"ims?|jpe?gs?|rgb|inputs?|frames?|originals?|raw|pictures?|pics?|scans?|volumes?|slices?"
)
_GLUED = re.compile(r"(train|valid|val|test)(ing|ation)?(annot|set|data|im.*|mask.*|label.*)")
_NOT_CLASSES = re.compile(
    r"fov|roi|vi[sz]|visuali[sz]ations?|overlays?|previews?|colou?r(?:ed)?|instances?|objects?"
    r"|boundar(?:y|ies)|edges?|depth|panoptic|pred.*|pseudo|scribbles?|old|backup|copy"
)


class Meaning(NamedTuple):
    split: Split | None
    pure: bool
    """True if the name gives only the split and the role, unlike `train_station`."""
    role: Role | None
    label: str
    """The name without its split: the same for `train_masks` and `val_masks`."""
    rank: tuple[int, int]
    """Orders the names of one split, the most usual first."""


def words(name: str) -> list[str]:
    found = re.findall(
        r"[A-Z]{2,}s(?![a-z])|[A-Z]+(?![a-z])|[A-Z]?[a-z]+|[0-9]+|[^\W\d_A-Za-z]+", name
    )
    spaced = " ".join(found).lower()
    spaced = re.sub(r"\b(hold|held|un|train) (out|labell?ed|val|aug)\b", _joined, spaced)
    parts: list[str] = []
    for word in spaced.split():
        glued = _GLUED.fullmatch(word)
        parts += [glued[1], glued[3]] if glued else [word]
    return parts


def _joined(match: re.Match[str]) -> str:
    return word if (word := match[1] + match[2]) in _SPLITS else match[0]


def role_of(word: str) -> Role | None:
    if _MASK.fullmatch(word):
        return "mask"
    return "image" if _PLAINLY_IMAGE.fullmatch(word) or _IMAGE.fullmatch(word) else None


@functools.lru_cache(maxsize=4096)
def meaning(name: str) -> Meaning:
    parts = words(name)
    roles = {role_of(word) for word in parts}
    role: Role | None = "mask" if "mask" in roles else "image" if "image" in roles else None
    own = [w for w in parts if w in _SPLITS and (role or w not in _ONLY_BESIDE_A_ROLE)]
    splits = {_SPLITS[word] for word in own}
    if splits == {"train", "unlabeled"}:
        splits = {"unlabeled"}
    if splits == {"val", "test"}:  # a held-out test set
        splits = {"test"}
    if len(splits) != 1:
        return Meaning(None, False, role, " ".join(parts), (0, 0))
    split, rest = splits.pop(), [word for word in parts if word not in own]
    others = [word for word in rest if not role_of(word) and word not in _FILLERS]
    pure = all(word.isdigit() or len(word) == 1 for word in others)
    order = min(SPLIT_WORDS[split].index(word) for word in own if _SPLITS[word] == split)
    # What follows the split's word, as in train2017 and testA, belongs to the split.
    after = parts[parts.index(own[-1]) + 1 :][:1]
    tag = [word for word in after if role and (word.isdigit() or len(word) == 1)]
    label = " ".join(word for word in rest if word not in (*_FILLERS, *tag))
    return Meaning(split, pure, role, label, (int(bool(others)), order))


def is_plainly_images(name: str) -> bool:
    return any(map(_PLAINLY_IMAGE.fullmatch, words(name)))


def is_not_classes(name: str) -> bool:
    """True for the name of a field of view, a preview, or instance ids."""
    return any(map(_NOT_CLASSES.fullmatch, words(name)))

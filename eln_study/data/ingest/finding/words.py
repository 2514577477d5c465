"""What the words in a folder's or file's name say: which split, and images or masks."""

from __future__ import annotations

import functools
import re
from typing import Literal, NamedTuple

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

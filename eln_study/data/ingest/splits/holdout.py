"""Draws a validation split for data that has none, and keeps scored images out of training."""

from collections import Counter
from collections.abc import Callable, Hashable
from itertools import combinations, pairwise

import numpy as np

from eln_study.config.data_settings import Data
from eln_study.config.seeds import Streams
from eln_study.config.settings import Settings
from eln_study.data.catalog import Sample
from eln_study.data.ingest.inventory import TITLES, Inventory, Reason
from eln_study.data.ingest.questions import Question
from eln_study.data.ingest.scan import Slice, Splits
from eln_study.data.ingest.splits import groups
from eln_study.errors import DataError, InputError, listed

_LEAST_FRAMES = 30
"""Fewer images cannot show that they are all one video."""
_FEW_COPIES = 0.025
"""Public sets repeat the odd photograph. Up to this share of the scored images, it is a notice."""
_INFLATES = "which would inflate the score"


def hold_out(splits: Splits, inventory: Inventory, settings: Settings) -> None:
    """Move `data.holdout` of the training split to validation. Copies and groups stay whole."""
    train, data = splits["train"], settings.data
    images = [*train, *splits["unlabeled"]]
    unit = _holdout_units(images, len(train), inventory, data)
    total = max(unit[: len(train)]) + 1
    count = max(1, round(total * data.holdout))
    if count >= total:
        message = (
            f"there is no validation split, and holding out {count} of {total} image(s) or "
            "group(s) leaves the training split empty. Add images, or set data.val_images."
        )
        raise DataError(message, "data.holdout")
    order = np.random.default_rng(Streams(settings.seed, 0)("holdout")).permutation(total)
    chosen = set(order[:count].tolist())
    held = {one.sample for one, number in zip(images, unit, strict=True) if number in chosen}
    splits["val"] = [one for one in train if one.sample in held]
    splits["train"] = [one for one in train if one.sample not in held]
    inventory.set_aside(splits["unlabeled"], held, Reason("its group is held out for validation"))
    whole = f" as {count} of {total} whole patients, videos or photos," * (total < len(train))
    inventory.add(
        f"The data has no validation split, so {len(splits['val'])} image(s) are held out,{whole} "
        f"drawn from seed {settings.seed} (data.holdout)."
    )


def _holdout_units(
    images: list[Slice], labeled: int, inventory: Inventory, data: Data
) -> list[int]:
    """Number the sets of images that stay together. The first `labeled` images have masks."""
    ties: list[list[Hashable]] = []
    for position, one in enumerate(images):
        # An unlabelled image may have a labelled one's name, and be another picture.
        ties.append([position, ("name", groups.original_name(one.sample), position < labeled)])
        ties[-1] += [("group", one.sample.group)] if one.sample.group else []
        ties[-1] += [one.image.content] if groups.has_content(one) else []
    for position, copy in groups.resaved_copies(images):
        ties[position].append(copy)
    certain = groups.units(ties)
    if data.group:
        return certain
    names = groups.likely_groups([one.sample for one in images])
    for position, name in enumerate(names):
        ties[position] += [("named", name)] if name else []
    for frames in groups.videos(images):
        for position in frames:
            ties[position].append(frames[0])
    inferred = groups.units(ties)
    largest, size = Counter(inferred[:labeled]).most_common(1)[0]
    if 3 * size <= 2 * labeled or inferred == certain:
        return inferred
    first = inferred.index(largest)
    if size >= _LEAST_FRAMES or groups.named_group(images[first].sample):
        evidence = (
            f"{size} of {labeled} images, such as {images[first].sample.id}, are of one video or "
            f"patient, so any holdout has it on both sides, {_INFLATES}. Give another in "
            "data.val_images, list a separate stretch in data.val_list, or set data.group."
        )
        inventory.add(Question("groups", evidence, "a random holdout will do"))
    return certain


def _on_two_sides(splits: Splits, group_of: Callable[[Sample], str]) -> list[str]:
    """A line for each group that has images in two of training, validation and test."""
    sides = {"training": splits["train"] + splits["unlabeled"]}
    sides |= {"validation": splits["val"], "test": splits["test"]}
    ids = {name: {group_of(s): s.id for s, _, _ in side} for name, side in sides.items()}
    return [
        f"{group}: {ids[one][group]} in {one}, {ids[other][group]} in {other}"
        for one, other in combinations(ids, 2)
        for group in sorted(ids[one].keys() & ids[other].keys() - {""})
    ]


def check_leaks(splits: Splits, inventory: Inventory, data: Data, *, held_out: bool) -> None:
    training = [*splits["train"], *splits["unlabeled"]]
    _refuse_twins(training, splits, data)
    images = [*training, *splits["val"], *splits["test"]]
    copies = [] if held_out and not splits["test"] else groups.resaved_copies(images)
    val = range(len(training), len(training) + len(splits["val"]))
    scored = {one.image.content for one in splits["val"] if groups.has_content(one)}
    repeats = {one.sample for one in splits["test"] if one.image.content in scored}
    repeats |= {images[copy].sample for one, copy in copies if one in val and copy >= val.stop}
    inventory.set_aside(
        splits["test"], repeats, Reason("it repeats a validation image, so it is no test image")
    )

    pairs = [(images[a].sample, images[b].sample) for a, b in copies if a >= len(training) > b]
    origins = {groups.original_name(one.sample): one.sample for one in training}
    for sample, _, _ in splits["val"] + splits["test"]:
        twin = origins.get(groups.original_name(sample), sample)
        pairs += [(sample, twin)] if twin.id != sample.id else []
    twins = [f"{one.image} and {twin.image}" for one, twin in dict(pairs).items()]
    evidence = (
        f"{len(twins)} scored image(s) have a resaved, rescaled or augmented copy in training. "
        f"Remove one of each pair.{listed(twins, 4)}"
    )
    if len(twins) > _FEW_COPIES * (len(images) - len(training)):
        inventory.add(Question("copies", evidence, "they are other pictures"))
    elif twins:
        inventory.add(evidence)
    _check_groups(splits, inventory, data, held_out=held_out)


def _refuse_twins(training: list[Slice], splits: Splits, data: Data) -> None:
    by_content = {one.image.content: one.sample for one in training if groups.has_content(one)}
    by_id = {} if data.ids_repeat else {one.sample.id: one.sample for one in training}
    for split in ("val", "test"):
        leaks = []
        for sample, image, _ in splits[split]:
            twin = by_content.get(image.content)
            if twin == sample:
                leaks.append(f"{sample.image} is in both splits")
            elif twin:
                leaks.append(f"{sample.image} has the content of {twin.image}")
            elif sample.id in by_id:
                leaks.append(f"{sample.image} has the id of {by_id[sample.id].image}")
        if leaks:
            raise DataError(
                f"{len(leaks)} {TITLES[split]} image(s) are also in training, {_INFLATES}. Remove "
                "them, or choose the splits with data.train_list and data.val_list. Where "
                "different images merely share a name, set data.ids_repeat=true."
                + listed(list(dict.fromkeys(leaks)))
            )


def _check_groups(splits: Splits, inventory: Inventory, data: Data, *, held_out: bool) -> None:
    shared = _on_two_sides(splits, lambda s: s.group) if data.group or data.volume else []
    fault = f"group(s) lie on both sides of a split, {_INFLATES}. Move each to one side, or"
    if shared:
        raise InputError(f"{len(shared)} {fault} correct data.group.{listed(shared)}", "data.group")
    if data.group or data.ids_repeat:
        return
    # A holdout has kept its groups whole, or has asked.
    given = splits.copy()
    if held_out:
        given["train"], given["val"] = splits["train"] + splits["val"], []
    shared = _on_two_sides(given, groups.named_group)
    images = [*given["train"], *given["val"], *given["test"]]
    for frames in groups.videos(images) if not shared and given["val"] + given["test"] else ():
        # Separate stretches of one video, as CamVid has, meet only at their ends.
        cuts = sum(a >= len(given["train"]) > b for a, b in pairwise(frames))
        scored = sum(position >= len(given["train"]) for position in frames)
        if cuts > max(1, scored / 4) and len(images) >= _LEAST_FRAMES:
            shared.append(f"{images[frames[0]].sample.id} and the frames that follow it")
    if shared:
        evidence = f"{len(shared)} {fault} name the true groups in data.group.{listed(shared)}"
        inventory.add(Question("groups", evidence, "they are unrelated"))

"""What a report says first: which images, how many, how large, and how many have labels."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

from eln_study.report.results import Results
from eln_study.report.varied import RATIO, text_of
from eln_study.report.wording import counted, listed


def data_lines(results: Results) -> list[str]:
    """One for each data set."""
    users = defaultdict(list)
    for arm in results.compared or results.arms:
        data = results.data(arm)
        users[data.name, data.train, data.val].append(arm)
    return [_line(results, arms) for arms in users.values()]


def _line(results: Results, arms: Sequence[str]) -> str:
    data = results.data(arms[0])
    name = "Generated data, not real images" if data.generated else data.name
    facts = [_training(results, arms)]
    if data.val:
        test = f" and {data.test:,} for test" if data.test else ""
        facts.append(f"{data.val:,} for validation{test}")
    if data.class_names:
        facts.append(f"{len(data.class_names)} classes")
    sizes = dict.fromkeys(filter(None, (_size(results, arm) for arm in arms)))
    facts += [" or ".join(sizes)]
    return f"{name}: {'; '.join(filter(None, facts))}." if any(facts) else f"{name}."


def _training(results: Results, arms: Sequence[str]) -> str:
    records = [results.data(arm) for arm in arms]
    if records[0].train is None:  # an earlier release kept no counts
        ratios = sorted({ratio for arm in arms if (ratio := results.setting(arm, RATIO))})
        return f"{listed([text_of(RATIO, r) for r in ratios])} of the labels" if ratios else ""
    counts = listed([f"{n:,}" for n in sorted({one.labeled or 0 for one in records})])
    about = "about " * any(one.subsets_vary for one in records)
    return f"{counted(records[0].train, 'training image')}, {about}{counts} of them labelled"


def _size(results: Results, arm: str) -> str:
    resize, side, crop = (results.setting(arm, f"data.{k}") for k in ("resize", "size", "crop"))
    if not crop:
        return ""
    crops = "{} × {} crops".format(*crop)
    if resize:
        return "scaled to {} × {} px".format(*resize) + ("" if resize == crop else f", {crops}")
    return f"shorter side {side} px, {crops}" if side else f"original size, {crops}"

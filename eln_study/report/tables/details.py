"""The tables behind a study's answer: its filters, pseudo labels, decoders and cost."""

import statistics
from collections import Counter
from collections.abc import Iterator

from eln_study.report.results import Results
from eln_study.report.tables.table import Cell, Table, number
from eln_study.report.text.formatting import data_note, shared_note, spread
from eln_study.scores import CONFIDENT, FILTER_SCORES
from eln_study.statistics import summarize

_KEEP_EVERYTHING = (
    "'Keep everything' is the arm without a filter, on its own teacher. Most pixels are right, so "
    "it has a high F1 while it finds no error."
)
_COSTS = {
    "seconds": ("Time (s)", 1, ",.1f"),
    "flops": ("GFLOP", 1e9, ",.1f"),
    "memory": ("Peak memory (MB)", 1e6, ",.1f"),
}
_WIPED_OUT = 0.2
"""A class is nearly wiped out if it is kept less than this times as often as pixels overall."""
_BY_CLASS = ("kept", "precision", "recall")
_SOURCE = "Percent of the unlabelled images' pixels, for the final teacher; mean of replicates."


def filter_table(results: Results) -> Table | None:
    """Table 4 for every arm that has a filter to score."""
    arms = [arm for arm in results.compared if results.shared_scores(arm, "filter/kept")]
    rows: list[list[Cell]] = []
    skipped: Counter[str] = Counter()
    for arm in arms:
        own = results.setting(arm, "filter")
        sources = {
            "filter": "keep everything" if own == "none" else own,
            "confidence": "confidence, as many kept",
        }
        if own in ("none", "oracle", "threshold"):
            del sources["confidence"]
        for prefix, judge in sources.items():
            cells = [
                spread(results.shared_scores(arm, f"{prefix}/{name}"), ".3f")
                for name in FILTER_SCORES
            ]
            count = number(len(results.shared_scores(arm, "filter/kept")), "d")
            rows.append([results.label(arm), judge, *cells, count])
        for name, title in FILTER_SCORES.items():
            images = results.shared_scores(arm, f"filter/skipped/{name}")
            skipped[title] += int(sum(images.values()))
    notes = [
        data_note(results),
        "Ratios are averaged per unlabelled image, for each final teacher; then mean ± SD over "
        "replicates. Precision, recall and F1 take 'the pixel is right' as positive; the error "
        "columns take 'the pixel is wrong'. s-ECN flags a pixel by changing its label.",
        shared_note(results),
    ]
    if any(results.setting(arm, "filter") == "none" for arm in arms):
        notes.append(_KEEP_EVERYTHING)
    if +skipped:
        counts = ", ".join(f"{title} {count:,}" for title, count in (+skipped).items())
        notes.append(f"Images skipped where a ratio is undefined, over all trials: {counts}.")
    columns = ["Arm", "Judged by", *FILTER_SCORES.values(), "n"]
    title = "How well each filter finds errors."
    return Table("filters", title, columns, rows, notes, lead=2) if rows else None


def decoder_table(results: Results) -> Table | None:
    rows: list[list[Cell]] = []
    for arm in results.compared:
        for k, alpha in enumerate(results.alphas(arm), start=1):
            names = (f"aux{k}/gate", f"aux{k}/accuracy", "main/accuracy")
            scores = [results.shared_scores(arm, f"mean/{name}") for name in names]
            if scores[0]:
                shares, count = [spread(one, ".3f") for one in scores], number(len(scores[0]), "d")
                rows.append([arm, number(k, "d"), number(alpha, "g"), *shares, count])
    columns = ["Arm", "Decoder", "Alpha", "Gate open", "Accuracy", "Main accuracy", "n"]
    notes = [
        data_note(results),
        "Shares of labelled images and pixels, over the eln and semi phases.",
        shared_note(results),
    ]
    title = "The auxiliary decoders."
    return Table("decoders", title, columns, rows, notes, lead=2) if rows else None


def cost_table(results: Results) -> Table | None:
    rows: list[list[Cell]] = []
    for arm in results.compared:
        count = len(results.scores(arm, "cost/seconds"))
        if count:
            cells = [
                number(statistics.median(results.scores(arm, f"cost/{name}").values()) / unit, spec)
                for name, (_, unit, spec) in _COSTS.items()
            ]
            rows.append([results.label(arm), *cells, number(count, "d")])
    notes = [
        "Median over trials. A shared phase counts for every arm that uses it. Time is that of the "
        "training steps and their validation, on a machine that may have had other work. FLOPs and "
        "memory are of tensors, counted on one step of each phase. Building a feature cache is "
        "left out."
    ]
    columns = ["Arm", *(title for title, _, _ in _COSTS.values()), "n"]
    return Table("cost", "What one trial costs.", columns, rows, notes) if rows else None


def diagnosed(results: Results) -> list[str]:
    """The arms with a filter and hidden masks, unless an earlier release scored them."""
    return [arm for arm in results.compared if results.shared_scores(arm, "labels/accuracy")]


def percent(results: Results, arm: str, score: str) -> float | None:
    """The mean over those replicates in which the share is defined."""
    mean = summarize(results.shared_scores(arm, score)).mean
    return None if mean is None else 100 * mean


def error_table(results: Results) -> Table | None:
    columns = {
        "Right, of all": "accuracy",
        "Right, of kept": "kept_accuracy",
        "Error rate at boundaries": "error_rate/boundary",
        "Error rate inside": "error_rate/inside",
        "Errors that are at boundaries": "error_share/boundary",
        "Errors that are confident": "error_share/confident",
        "Caught at boundaries": "caught/boundary",
        "Caught inside": "caught/inside",
        "Caught of confident": "caught/confident",
    }
    rows: list[list[Cell]] = [
        [results.label(arm), *(_cell(results, arm, name) for name in columns.values())]
        for arm in diagnosed(results)
    ]
    notes = [
        data_note(results),
        _SOURCE,
        "A boundary pixel is within 1% of the image's shorter side, and at least one pixel, of "
        f"another class. A confident error has a probability above {CONFIDENT}. An error is "
        "caught if the filter drops it or changes its label.",
        shared_note(results),
    ]
    title = "Where the pseudo labels are wrong."
    return Table("pseudo_labels", title, ["Arm", *columns], rows, notes) if rows else None


def class_table(results: Results) -> Table | None:
    """Arms of other data sets get rows of their own, unless the class has the same name too."""
    arms = diagnosed(results)
    classes = {arm: list(enumerate(class_names(results, arm))) for arm in arms}
    rows: list[list[Cell]] = []
    for c, name in dict.fromkeys(one for arm in arms for one in classes[arm]):
        cells = [
            _cell(results, arm, f"class_{kind}/{c}") if (c, name) in classes[arm] else number(None)
            for arm in arms
            for kind in _BY_CLASS
        ]
        rows.append([name, *cells])
    notes = [
        data_note(results),
        _SOURCE,
        "Kept: of the pixels that the teacher gives this class, those that the student is taught "
        "as such. Precision: of the pixels taught as this class, those that are right. Recall: of "
        "the class's true pixels, those taught rightly.",
        shared_note(results),
    ]
    columns = ["Class", *(f"{results.label(arm)}: {kind}" for arm in arms for kind in _BY_CLASS)]
    title = "The pseudo labels of each class."
    return Table("pseudo_labels_by_class", title, columns, rows, notes) if rows else None


def wiped_out(results: Results) -> Iterator[str]:
    """The oracle is left out, as it drops only what is wrong."""
    for arm in diagnosed(results):
        overall = percent(results, arm, "filter/kept")
        if not overall or results.is_oracle(arm):
            continue
        shares = [
            (name, percent(results, arm, f"labels/class_kept/{c}"))
            for c, name in enumerate(class_names(results, arm))
        ]
        lost = [
            f"'{name}' ({share:.1f}%)"
            for name, share in shares
            if share is not None and share < _WIPED_OUT * overall
        ]
        if lost:
            yield (
                f"The filter of '{arm}' keeps {overall:.0f}% of all pseudo labels, but almost none "
                f"of {', '.join(lost)}."
            )


def class_names(results: Results, arm: str) -> list[str]:
    """A results.csv has no names, so its classes go by number."""
    if results.data(arm).class_names:
        return results.data(arm).class_names
    scores = {name for trial in results.by_arm[arm] for name in trial.scores}
    numbers = [int(n.rpartition("/")[2]) for n in scores if n.startswith("labels/class_")]
    return [f"class {c}" for c in range(max(numbers, default=-1) + 1)]


def _cell(results: Results, arm: str, name: str) -> Cell:
    return number(percent(results, arm, f"labels/{name}"), ".1f")

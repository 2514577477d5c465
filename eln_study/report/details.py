"""The tables behind a study's answer: its filters and its decoders."""

from __future__ import annotations

from collections import Counter

from eln_study.report.results import Results
from eln_study.report.table import Cell, Table, number
from eln_study.report.wording import data_note, shared_note, spread
from eln_study.scores import FILTER_SCORES

KEEP_EVERYTHING = (
    "'Keep everything' is the arm without a filter, on its own teacher. Most pixels are right, so "
    "it has a high F1 while it finds no error."
)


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
            skipped[title] += int(
                sum(results.shared_scores(arm, f"filter/skipped/{name}").values())
            )
    notes = [
        data_note(results),
        "Ratios are averaged per unlabelled image, for each final teacher; then mean ± SD over "
        "replicates. Precision, recall and F1 take 'the pixel is right' as positive; the error "
        "columns take 'the pixel is wrong'. s-ECN flags a pixel by changing its label.",
        shared_note(results),
    ]
    if any(results.setting(arm, "filter") == "none" for arm in arms):
        notes.append(KEEP_EVERYTHING)
    if +skipped:
        counts = ", ".join(f"{title} {count:,}" for title, count in (+skipped).items())
        notes.append(f"Images skipped where a ratio is undefined, over all trials: {counts}.")
    columns = ["Arm", "Judged by", *FILTER_SCORES.values(), "n"]
    return (
        Table("filters", "How well each filter finds errors.", columns, rows, notes)
        if rows
        else None
    )


def decoder_table(results: Results) -> Table | None:
    rows: list[list[Cell]] = []
    for arm in results.compared:
        for k, alpha in enumerate(results.alphas(arm), start=1):
            if gates := results.shared_scores(arm, f"mean/aux{k}/gate"):
                own, main = (
                    results.shared_scores(arm, f"mean/{d}/accuracy") for d in (f"aux{k}", "main")
                )
                shares = [spread(scores, ".3f") for scores in (gates, own, main)]
                rows.append(
                    [arm, number(k, "d"), number(alpha, "g"), *shares, number(len(gates), "d")]
                )
    columns = ["Arm", "Decoder", "Alpha", "Gate open", "Accuracy", "Main accuracy", "n"]
    notes = [
        data_note(results),
        "Shares of labelled images and pixels, over the eln and semi phases.",
        shared_note(results),
    ]
    return Table("decoders", "The auxiliary decoders.", columns, rows, notes) if rows else None

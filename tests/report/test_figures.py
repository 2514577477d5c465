"""What the report's page opens with, and what its figures show."""

import itertools
import statistics

import numpy as np
import pytest
from made_up import COMPONENTS, scored, study
from support import plan_of

from eln_study import InputError
from eln_study.data.classes import palette
from eln_study.report import answer, draw_figure
from eln_study.report.figures.draw import report_figures
from eln_study.report.figures.style import COLUMN, colors
from eln_study.report.html import data_lines
from eln_study.report.tables.verdicts import answer_tables
from eln_study.workspace.records import DataRecord

K = "margin: 1\nspace: {eln.aux_decoders: [0, 1, 2, 3]}"
WOBBLE = [0.01, -0.01, 0.02, -0.02]


def plots(results):
    return [plot for plot in report_figures(results) if plot.name.startswith("score_vs")]


@pytest.fixture(scope="module")
def parts(tmp_path_factory):
    return scored(plan_of(tmp_path_factory.mktemp("parts"), COMPONENTS).record(), {"both": 3})


def test_a_setting_that_does_not_matter_is_said_so(tmp_path):
    gaps = {f"eln.aux_decoders={k}": [k * gap for gap in WOBBLE] for k in range(4)}
    results = study(tmp_path, K, gaps)
    assert answer(results) == "K makes no difference above 1 mIoU: K = 1, 2 and 3 all match K = 0."
    assert [table.name for table in answer_tables(results)] == ["miou"]
    assert {one.comparison.verdict for one in results.comparisons.on_auroc} == {"same"}
    (plot,) = plots(results)
    assert (plot.name, plot.figure.axes[0].get_xlabel()) == ("score_vs_eln_aux_decoders", "K")


def test_each_numeric_setting_gets_its_means_plotted(parts):
    (plot,) = plots(parts)  # `loss.contra` is only switched off, which is no range
    figure = plot.figure
    lines = {bars.get_label(): bars[0].get_xydata().tolist() for bars in figure.axes[0].containers}
    assert lines["both"] == [
        [1 / n, statistics.fmean(parts.scores(f"both, data.labeled=1/{n}").values())]
        for n in (8, 4)
    ]
    assert len(lines) == 3 and figure.get_figwidth() == COLUMN
    on_request = draw_figure(parts, "score_vs_loss_contra").figure
    assert len(on_request.axes[0].containers) == 2  # `supervised` has no contra


def test_the_curves_start_where_the_arms_part(tmp_path, monkeypatch):
    results = study(tmp_path, "arms: {a: {}, b: {tau: 1}}", {"a": [0, 0], "b": [1, 1]})

    def curve(trial, _):
        gap = (trial.arm == "b") * (1 + trial.replicate)
        return {step: step + gap * (step > 28) for step in (4, 24, 28, 32, 36)}

    monkeypatch.setattr(results, "curve", curve)
    scores, gaps = draw_figure(results, "curves").figure.axes
    assert scores.lines[0].get_xdata().tolist() == [28, 32, 36]
    assert gaps.lines[0].get_ydata().tolist() == [0, 1.5, 1.5]


def test_no_two_arms_have_a_like_colour():
    pairs = itertools.combinations(np.array(colors(12)), 2)
    assert min(np.linalg.norm(one - other) for one, other in pairs) > 0.25


def test_the_data_is_described_with_what_was_recorded(parts, monkeypatch):
    assert data_lines(parts) == [
        "Generated data, not real images: 40 training images, 5 and 10 of them labelled; "
        "6 for validation; 5 classes; shorter side 32 px, 24 × 24 crops."
    ]
    earlier = DataRecord(name="voc", fingerprint="", generated=False, class_names=["a", "b"])
    monkeypatch.setattr(parts, "data", lambda _: earlier)
    assert data_lines(parts)[0].startswith("voc: 1/8 and 1/4 of the labels; 2 classes;")


def trained(tmp_path, text):
    """Each trial has some curves, and one picture whose prediction is the arm's position."""
    results = scored(plan_of(tmp_path, text).record(), {})
    curve = np.array([[30, 0.25], [34, 0.5]])
    names = ("loss/sup", "aux1/gate", "pseudo/kept_accuracy", "align/cosine")
    for trial in results.trials:
        mask = np.full((6, 8), results.compared.index(trial.arm) % 5, np.uint8)
        parts = {"image": np.zeros((6, 8, 3), np.uint8), "truth": 0 * mask, "prediction": mask}
        pictures = {f"val/0/{part}": pixels for part, pixels in parts.items()}
        trial.read = {"curves": dict.fromkeys(names, curve), "pictures": pictures, "counts": {}}.get
    return results


@pytest.mark.parametrize(
    ("text", "more"),
    [
        ("arms: {a: {}, b: {tau: 1}, c: {filter: supervised}}", set()),
        ("arms: {a: {}, b: {filter: none}}", {"curve_pseudo_kept_accuracy"}),
        ("space: {eln.aux_decoders: [0, 1]}", {"curve_aux1_gate", "score_vs_eln_aux_decoders"}),
        ("space: {tau: [1, 2], beta: [0.5, 0.9]}", {"score_vs_tau", "score_vs_beta"}),
    ],
)
def test_a_report_has_the_figures_of_its_question_and_the_users_curves(tmp_path, text, more):
    names = {plot.name for plot in report_figures(trained(tmp_path, text))}
    assert names == {"differences", "classes", "predictions", "curve_align_cosine"} | more


def test_any_curve_is_drawn_on_request_for_chosen_arms_under_chosen_names(tmp_path):
    results = trained(tmp_path, K)
    arms, names = ["eln.aux_decoders=2", "eln.aux_decoders=0"], ["eln.aux_decoders=2=Ours"]
    figure = draw_figure(results, "curve_loss_sup", arms=arms, names=names).figure
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["Ours", "K = 0"]
    assert figure.axes[0].lines[0].get_xydata().tolist() == [[30, 0.25], [34, 0.5]]


@pytest.mark.parametrize(
    "names", [list("abc"), list("abcdefgh"), ["a", "a_name_that_is_wider_than_its_picture"]]
)
def test_predictions_show_every_arm_under_its_whole_name(tmp_path, names):
    arms = ", ".join(f"{name}: {{tau: {n + 1}}}" for n, name in enumerate(names))
    axes = draw_figure(trained(tmp_path, f"arms: {{{arms}}}"), "predictions").figure.axes
    assert [axis.get_title() or axis.get_ylabel() for axis in axes] == ["Image", "Truth", *names]
    shown = [tuple(axis.images[0].get_array()[0, 0]) for axis in axes[2:]]
    assert shown == [tuple(palette()[n % 5]) for n in range(len(names))]


@pytest.mark.parametrize(
    ("name", "options", "said"),
    [
        ("difference", {}, "Did you mean 'differences'"),
        ("differences", {"arms": ["bot"]}, "Did you mean 'both'"),
        ("differences", {"names": ["psuedo=P"]}, "Did you mean 'pseudo'"),
        ("classes", {"names": ["pseudo=P", "both=P"]}, "the same name"),
        ("risk_coverage", {}, "nothing to show"),
    ],
)
def test_a_mistake_in_a_figures_options_is_named(parts, name, options, said):
    with pytest.raises(InputError, match=said):
        draw_figure(parts, name, **options)

"""Comparisons that would mean nothing are not made, and the report says why."""

import json

import numpy as np
import pytest
from driving import Lab
from support import plain_data, plan_of

from analysis import claims, table1
from eln_study.report import Results, data_note, draw_figure, read_results_csv
from eln_study.report.json_output import study_as_json
from eln_study.report.results_csv import results_csv
from eln_study.report.tables.verdicts import main_table
from eln_study.report.text.answer import answer
from eln_study.report.text.warnings import warnings
from eln_study.workspace.mlflow_records import upgrade_plan
from eln_study.workspace.records import TrialResult

OWN = "set: {data.root: a, data.generated.train: 0, data.labeled: 1/2}\nmargin: 1\n"
TRUTHS = OWN + "arms: {five: {}, tau: {tau: 0.1}, two: {data.binary: true}}\n"


@pytest.fixture
def folder(tmp_path):
    plain_data(tmp_path / "a")
    return tmp_path


def scored(plan, score):
    """`score` takes an arm and a replicate. `None` stands for a trial that diverged."""
    record, trials = plan.record(), []
    for trial in record.trials:
        value = score(trial.arm, trial.replicate)
        scores = {} if value is None else dict.fromkeys(("miou", "iou/0", "iou/1"), value)
        status, error = ("finished", "") if scores else ("failed", "diverged")
        trials.append(TrialResult(trial.arm, trial.replicate, status, scores, error))
    record.trials = trials
    return Results(record)


def far_apart(arm, replicate):
    return len(arm) * (10 + replicate / 100)


def judged(results):
    return [(one.arm, one.baseline) for one in results.comparisons]


def verdict_cells(results):
    table = main_table(results)
    return [row[table.columns.index("Verdict")] for row in table.rows]


def test_arms_with_other_masks_get_no_verdict(folder):
    plan = plan_of(folder, TRUTHS)
    assert any("no verdict on 'two' against 'five'" in notice for notice in plan.notices)
    results = scored(plan, far_apart)
    assert judged(results) == [("tau", "five")]
    assert verdict_cells(results) == ["baseline", "worse", "not compared"]
    assert main_table(results).csv_only["Holm p"][2] is None
    assert any("'two' against 'five'" in text for text in warnings(results))
    (left_out,) = study_as_json(results)["not_compared"]
    assert left_out["arm"] == "two" and "ground truth" in left_out["reason"]
    (path := folder / "results.csv").write_text(results_csv(results))
    assert judged(read_results_csv(path)) == [("tau", "five")]


def test_what_earlier_releases_stored_gets_no_such_verdict_either(folder):
    results = scored(plan_of(folder, TRUTHS), far_apart)
    columns = [name for name in results.frame() if not name.startswith("truth")]
    results.frame()[columns].to_csv(path := folder / "results.csv", index=False)
    stored = json.loads(
        results.plan.model_dump_json(exclude={"arms": {"__all__": {"truth", "data"}}})
    )
    for earlier in (Results(upgrade_plan(stored)), read_results_csv(path)):
        assert judged(earlier) == [("tau", "five")]


@pytest.mark.parametrize(
    ("change", "compared"),
    [("data.bands: [1]", True), ("data.labeled: 1/4", True), ("data.void: [1]", False)],
)
def test_only_the_masks_decide_whether_arms_are_compared(folder, change, compared):
    plan = plan_of(folder, OWN + f"arms: {{a: {{}}, other: {{{change}}}}}")
    assert bool(judged(scored(plan, far_apart))) == compared


def test_no_replicates_are_added_for_a_comparison_that_cannot_be_made(folder):
    lab = Lab(folder, lambda trial: 50 + len(trial.arm.name) * (-9) ** trial.replicate)
    lab.run(OWN + "replicates: {min: 2, max: 4}\narms: {five: {}, two: {data.binary: true}}")
    assert len(lab.results) == 4


def test_each_arm_keeps_its_own_class_names_and_pictures(folder, monkeypatch):
    plain_data(folder / "b", val=4)
    for name, classes in (("a", "sky road car bus van"), ("b", "soil leaf stem bud root")):
        (folder / name / "class_names.txt").write_text(classes.replace(" ", "\n"))
    plan = plan_of(folder, OWN + "arms: {first: {}, second: {data.root: b}}")
    results = scored(plan, far_apart)
    labels = draw_figure(results, "classes").figure.axes[0].get_yticklabels()
    assert [label.get_text() for label in labels] == ["sky", "road", "soil", "leaf"]
    assert "a for 'first'; b for 'second'" in data_note(results)
    assert list(results.frame().data.unique()) == ["a", "b"]
    assert results.metric("iou/1").title == "IoU of class 1"
    assert "'stem'" in warnings(results)[-1]

    def pictures(arm):
        mask = np.full((4, 4), len(arm), np.uint8)
        return {"val/0/image": np.dstack([mask] * 3), "val/0/truth": mask, "val/0/prediction": mask}

    monkeypatch.setattr(results, "pictures", pictures)
    panels = [
        axis.get_title() for axis in draw_figure(results, "predictions").figure.axes if axis.images
    ]
    assert panels == ["Image", "Truth", "first", "Image", "Truth", "second"]
    assert not draw_figure(results, "predictions").figure.legends  # a colour would have two names


def test_the_colour_key_names_the_classes_that_are_shown(folder, monkeypatch):
    (folder / "a" / "class_names.txt").write_text("sky\nroad\n_car $5\nbus\nvan")
    results = scored(plan_of(folder, OWN), lambda *_: 50)
    truth, prediction = np.uint8([[2, 255]]), np.uint8([[2, 4]])
    shown = {"image": np.zeros((1, 2, 3), np.uint8), "truth": truth, "prediction": prediction}
    monkeypatch.setattr(results, "pictures", lambda _: {f"val/0/{k}": v for k, v in shown.items()})
    figure = draw_figure(results, "predictions").figure
    assert [text.get_text() for text in figure.legends[0].get_texts()] == [
        r" _car \$5",
        "van",
        "not labelled",
    ]
    colours = [patch.get_facecolor()[:3] for patch in figure.legends[0].get_patches()[:2]]
    assert np.allclose(255 * np.array(colours), figure.axes[2].images[0].get_array()[0])


@pytest.mark.parametrize("other", ["data.binary: true", "tau: 0.1"])
def test_the_paper_judges_no_claim_on_other_masks_or_on_diverged_trials(folder, other):
    plan = plan_of(folder, OWN + f"arms: {{threshold: {{filter: threshold}}, eln: {{{other}}}}}")
    results = scored(
        plan, lambda arm, r: None if arm == "eln" and "tau" in other else far_apart(arm, r)
    )
    _, verdict, evidence = claims.claims_table({"filters": results}, "").rows[0]
    assert verdict == "cannot be judged" and "not compared, because" in evidence
    assert table1.gain(results, "eln", "threshold") == "not compared"


def test_identical_scores_are_said_to_be_no_effect_at_all(tmp_path):
    results = scored(plan_of(tmp_path, "margin: 1\narms: {a: {}, b: {tau: 1}}"), far_apart)
    said = [answer(results), verdict_cells(results)[1]]
    assert all("no effect at all" in text for text in said)
    (one,) = study_as_json(results)["comparisons"]
    assert (one["verdict"], one["identical"]) == ("same", True)


@pytest.mark.parametrize(
    ("lost", "reason"),
    [
        ({("b", 0), ("b", 1)}, "every trial of 'b' failed"),
        ({("b", 0), ("a", 1)}, "no replicate finished in both"),
    ],
)
def test_a_comparison_without_a_finished_pair_is_not_unresolved(tmp_path, lost, reason):
    plan = plan_of(tmp_path, "replicates: 2\narms: {a: {}, b: {tau: 1}}")
    results = scored(plan, lambda *trial: None if trial in lost else 50)
    output = study_as_json(results)
    assert not output["comparisons"] and output["not_compared"][0]["reason"] == reason
    assert reason in output["answer"] and reason in " ".join(warnings(results))


@pytest.mark.parametrize(
    ("beside", "idle"),
    [("optim.lr: {min: 1e-3, max: 3e-2}", True), ("filter: [eln, threshold]", False)],
)
def test_a_search_over_a_setting_that_nothing_reads_says_so(tmp_path, beside, idle):
    text = f"search: {{trials: 3}}\nspace: {{threshold: {{min: 0.5, max: 0.95}}, {beside}}}"
    notices = [text for text in plan_of(tmp_path, text).notices if "no effect" in text]
    assert ["varies threshold" in text for text in notices] == ([True] if idle else [])

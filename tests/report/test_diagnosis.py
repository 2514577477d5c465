"""The report says which class a filter drops, and what each arm costs."""

import pytest
from made_up import cells, with_scores
from support import plan_of

from eln_study.report import draw_figure
from eln_study.report.figures.draw import report_figures
from eln_study.report.tables.details import class_table, cost_table, error_table
from eln_study.report.text.warnings import warnings
from eln_study.workspace.storage import Folder
from eln_study.workspace.store import Key, PhaseResult, PhaseStore, PhaseWriter, curves_for

STUDY = "replicates: 2\narms: {threshold: {filter: threshold}, eln: {}, oracle: {filter: oracle}}"


@pytest.fixture
def results(tmp_path):
    def scores(rare, seconds):
        found = {"miou": 50.0, "filter/kept": 0.8, "labels/accuracy": 0.9}
        found |= {"labels/class_kept/0": 0.9, "labels/class_kept/2": rare}
        found |= {
            f"labels/{k}/{n}": n / 1000 for k in ("risk", "confidence_risk") for n in range(101)
        }
        return found | {"cost/seconds": seconds, "cost/flops": 2e9, "cost/memory": 3e6}

    shares = {"threshold": (0.1, 0.3), "eln": (0.02, 0.04), "oracle": (0, 0)}
    trials = {arm: [scores(a, 10), scores(b, 20)] for arm, (a, b) in shares.items()}
    return with_scores(plan_of(tmp_path, STUDY).record(), trials)


def test_a_class_that_is_nearly_wiped_out_is_named(results):
    name = results.plan.data.class_names[2]
    (warning,) = (text for text in warnings(results) if "almost none" in text)
    assert "'eln' keeps 80%" in warning and warning.endswith(f"none of '{name}' (3.0%).")
    rows = cells(class_table(results))
    assert (rows[name]["eln: kept"], rows[name]["threshold: kept"]) == ("3.0", "20.0")
    assert rows[results.plan.data.class_names[1]]["eln: kept"] == "–"


def test_the_figures_show_those_numbers(results):
    kept, risk = draw_figure(results, "kept_by_class"), draw_figure(results, "risk_coverage")
    assert [text.get_text() for text in kept.figure.axes[0].texts] == [*["90"] * 3, "20", "3", "0"]
    assert list(risk.figure.axes[0].lines[0].get_ydata()) == pytest.approx(range(1, 11))


def test_an_earlier_releases_trials_get_none_of_this(tmp_path):
    old = with_scores(plan_of(tmp_path, STUDY).record(), {"eln": [{"miou": 1.0}]})
    builders = error_table, class_table, cost_table
    assert not any(build(old) for build in builders)
    assert not report_figures(old)


def test_the_cost_table_has_each_arms_median(results):
    assert list(cells(cost_table(results))["eln"].values())[1:] == ["15.0", "2.0", "3.0", "2"]


def test_a_shared_phase_counts_for_every_trial_that_uses_it(tmp_path):
    store = PhaseStore(Folder(tmp_path))

    def phase(name, steps, **measured):
        (lock := store.lock(key := Key(name, steps))).try_acquire()
        PhaseWriter(store, key, lock).finish(PhaseResult([], {"miou": 1}, cost=measured))
        return key

    shared = phase("a", 10, seconds=1, step_flops=2, memory=5)
    first = phase("b", 3, seconds=2, step_flops=100, memory=4)
    second = phase("c", 1, seconds=4, step_flops=7, memory=9)
    names = ("miou", "cost/seconds", "cost/flops", "cost/memory")
    assert store.trial_result([shared, first]).scores == dict(
        zip(names, (1, 3, 320, 5), strict=True)
    )
    assert store.trial_result([shared, second]).scores == dict(
        zip(names, (1, 5, 27, 9), strict=True)
    )
    assert store.trial_result([phase("unmeasured", 5), first]).scores == {"miou": 1}


def test_curves_from_other_hidden_masks_are_dropped():
    key, rows = Key("a", 1, "val", "masks"), [{"step": 1, "pseudo/accuracy": 0.5}]
    assert curves_for(key, rows, "val", "masks") == rows
    assert curves_for(key, rows, "val", "older masks") == [{"step": 1}]

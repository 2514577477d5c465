"""A workspace that the first release wrote, with a recipe and a filter of its own."""

import json
import tarfile

import pytest
from support import ROOT, cli, connect

from eln_study.api import load_results, load_study, make_plan
from eln_study.study import hardware as precision
from eln_study.study.dry_run import preview
from eln_study.study.where import Where
from eln_study.workspace.workspace import Workspace


@pytest.fixture
def first(tmp_path):
    with tarfile.open(ROOT / "tests/fixtures/workspace_first_release.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path


def run(folder, *words):
    return json.loads(cli("run", *words, "--json", cwd=folder).stdout)


def trials(output):
    return [
        [t[name] for name in ("arm", "replicate", "status", "miou", "run_id")]
        for t in output["trials"]
    ]


def runs(folder, study):
    connection = connect(folder)
    return len(connection.runs(connection.client.get_experiment_by_name(study).experiment_id))


def price(folder, study, *given, save=False):
    where, notices = Where(Workspace(folder)), []
    plan = make_plan(folder / f"{study}.yaml", None, given, None, where=where)
    if save:
        plan.site.adoption.save()
    return preview(plan, where, notices.append).most.steps, " ".join(notices)


@pytest.mark.slow
def test_it_runs_again_with_nothing_trained_or_logged_twice_and_then_grows(first):
    expected = json.loads((first / "expected.json").read_text())
    for study in ("grid", "search"):
        output = run(first, f"{study}.yaml")
        assert (output["steps_trained"], trials(output)) == (0, expected[study])
        assert (
            runs(first, study) == 7 and len(list(first.glob(f"runs/records/{study}/plans/*"))) == 1
        )
    grown = run(first, "grid.yaml", "--replicates", "3")
    assert grown["steps_trained"] == 6 + 2 * 2 + 3 * 6 and runs(first, "grid") == 10
    assert [t for t in trials(grown) if t[1] < 2] == expected["grid"]


@pytest.mark.slow
def test_its_runs_gain_a_newer_metric_without_training(first):
    with (first / "grid.yaml").open("a") as file:
        file.write("metric: dice\n")
    assert run(first, "grid.yaml")["steps_trained"] == 0 and runs(first, "grid") == 7
    assert load_results("grid", workspace=first)["dice"].notna().sum() == 6


@pytest.mark.slow
def test_rescoring_gives_it_intervals_with_images_and_changes_nothing_else(first):
    expected = json.loads((first / "expected.json").read_text())["grid"]
    output = run(first, "grid.yaml", "--rescore", "--parallel", "1")
    assert (output["steps_trained"], trials(output), runs(first, "grid")) == (0, expected, 7)
    assert all(
        one["interval_with_images"] for one in output["comparisons"] if one["metric"] == "miou"
    )
    logged = load_study("grid", workspace=first).comparisons.main
    assert logged and all(one.comparison.interval_with_images for one in logged)


def test_its_unfinished_phases_go_on(first):
    assert price(first, "unfinished") == (2, "")


@pytest.mark.parametrize("change", ["log.every=3", "precision=float32", "augment.cutmix=0"])
def test_it_is_kept_through_a_change_that_trains_nothing(first, change):
    assert price(first, "grid", change) == (0, "")


def test_once_it_has_been_opened_it_is_kept_through_a_change_of_the_scored_images(first):
    price(first, "grid", save=True)
    steps, said = price(first, "grid", "data.generated.val=5")
    assert steps == 0 and "scored again" in said


def test_a_change_to_it_is_named(first):
    assert "from semi. Changed: tau (0.5 to 0.1)." in price(first, "grid", "tau=0.1")[1]


def test_its_search_keeps_its_points_when_lines_are_swapped(first):
    *head, one, other = (first / "search.yaml").read_text().splitlines()
    (first / "search.yaml").write_text("\n".join([*head, other, one]))
    assert price(first, "search") == (
        0,
        "The search has changed. 4 known point(s) still fit, and are kept.",
    )


@pytest.mark.parametrize(
    ("trained_on", "now", "steps"),
    [
        ("NVIDIA A100-SXM4-40GB", "bfloat16", 2),
        ("NVIDIA A100-SXM4-40GB", "float32", 6),  # an arm that asked for float32 left stage 1
        ("Tesla V100-PCIE-16GB", "float32", 2),
        ("x86_64 AVX512", "bfloat16", 14),
    ],
)
def test_auto_precision_counts_as_what_it_came_to_then(first, monkeypatch, trained_on, now, steps):
    for path in first.rglob("result.json"):
        result = json.loads(path.read_text())
        path.write_text(json.dumps(result | {"made_with": {"hardware": trained_on}}))
    monkeypatch.setattr(precision, "on_this_machine", lambda: now)
    assert price(first, "unfinished")[0] == steps


def test_its_scores_do_not_pass_for_those_of_a_sliding_window(first):
    assert "6 stored trial(s) are scored again" in price(first, "grid", "evaluation.window=16")[1]


def test_its_precision_is_known_at_another_length_too(first, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(precision, "on_this_machine", lambda: "bfloat16")
        price(first, "unfinished", "steps.pretrain=8", save=True)
        assert price(first, "unfinished")[0] == 14
    assert price(first, "unfinished")[0] == 2


def test_cleaning_spares_the_only_copy_of_its_teachers(first):
    (plan,) = first.glob("runs/artifacts/grid/*/artifacts/plans/*.json")
    plan.write_text(
        plan.read_text().replace('"constant"', '"poly"')
    )  # no longer phase can use them
    with Workspace(first).setting_up():  # it has moved
        pass
    listed = cli("clean", cwd=first).stdout
    assert listed.count("state.safetensors") == 2  # the supervised arm's

"""Workspaces, study folders and exported models that each release wrote."""

import csv
import json
import re
import tarfile

import pytest
from data_support import read_image
from driving import Lab
from support import ROOT, cli

from eln_study import load_study
from eln_study.cli.export import export
from eln_study.cli.report import report
from eln_study.export.model import Predictor
from eln_study.plugins.dependencies import Module
from eln_study.plugins.plugin import Plugin
from eln_study.report.tables.verdicts import answer_tables, detail_tables
from eln_study.study.dry_run import preview
from eln_study.study.plan import make_plans
from eln_study.study.study_run import StudyRun
from eln_study.workspace.upgrade import open_records
from eln_study.workspace.workspace import Workspace

RELEASES = ["format_1", "first_release", "second_release", "third_release"]


def unpack(name, folder):
    with tarfile.open(ROOT / f"tests/fixtures/{name}.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    return unpack("released_results", tmp_path_factory.mktemp("released"))


def contents(results):
    trials = [
        [
            t.arm,
            t.replicate,
            t.status,
            t.scores.get("miou"),
            t.run_id,
            list(results.curve(t, "val/miou").values()),
        ]
        for t in results.trials
    ]
    return trials, {arm: len(results.pictures(arm)) for arm in results.arms}


def cells(text):
    """By heading. Numbers to 9 digits, since another CPU may round the statistics differently."""

    def rounded(cell):
        try:
            return f"{float(cell):.9g}"
        except ValueError:
            return re.sub(r"[+-](0\.0+)\b", r"\1", cell)

    return {
        name: list(map(rounded, own))
        for name, *own in zip(*csv.reader(text.splitlines()), strict=True)
    }


def assert_same_numbers(now, then):
    """Of tables by name. Releases also showed each side's mean over a comparison's own pairs,
    and under `fdr` a p that was not adjusted.
    """
    assert now.keys() == then.keys()
    for name, columns in then.items():
        dropped = {"Baseline", "Adjusted p", "mIoU", "Test mIoU", "AUROC"} - now[name].keys()
        assert now[name] == {key: own for key, own in columns.items() if key not in dropped}


def tables(results):
    return {t.name: cells(t.csv()) for t in (*answer_tables(results), *detail_tables(results))}


@pytest.mark.parametrize("read_only", [False, True])
@pytest.mark.parametrize("release", RELEASES)
def test_every_revision_gives_what_it_gave(release, read_only, released, tmp_path, monkeypatch):
    expected = json.loads((released / "released_tables.json").read_text())[release]
    workspace = Workspace(unpack(f"workspace_{release}", tmp_path))
    before = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")}
    monkeypatch.setattr(Workspace, "writable", not read_only)  # permissions do not bind root
    records = open_records(workspace)
    if not read_only:
        workspace.database.unlink()
    found = [f"{study}/{one}" for study in records.studies() for one in records.revisions(study)]
    assert found == list(expected)
    for name, then in expected.items():
        study, revision = name.split("/")
        results = load_study(study, workspace=tmp_path, revision=revision)
        assert contents(results) == (then["trials"], then["pictures"])
        assert_same_numbers(tables(results), {n: cells(text) for n, text in then["tables"].items()})
    assert (before == {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")}) == read_only


@pytest.mark.parametrize(
    ("release", "study", "arm"),
    [
        ("format_1", "kept", "eln"),
        ("second_release", "grid", "unet"),
        ("third_release", "grid", "eln"),
    ],
)
def test_its_models_predict_as_they_did(release, study, arm, tmp_path):
    import mlflow.pyfunc

    unpack(f"workspace_{release}", tmp_path)
    mask = json.loads((tmp_path / "expected.json").read_text())["mask"]
    export(study, arm, out=tmp_path / "again", workspace=tmp_path)
    models = [Predictor(tmp_path / "exported"), Predictor(tmp_path / "again")]
    if (tmp_path / "exported/mlflow").exists():
        models.append(mlflow.pyfunc.load_model(tmp_path / "exported/mlflow").predict)
    for predict in models:
        assert (predict(read_image(str(tmp_path / "image.png"))) == mask).mean() > 0.99


def test_a_study_of_the_first_release_gets_a_folder_without_mlflow(tmp_path):
    unpack("workspace_first_release", tmp_path)
    own = tables(load_study("grid", workspace=tmp_path))
    (tmp_path / "mlflow.db").unlink()
    report("grid", tmp_path)
    folder = tmp_path / "runs/studies/grid"
    assert (folder / "figures/predictions.pdf").is_file()
    assert not (folder / "plans").exists()
    assert tables(load_study(folder)) == own


def test_a_study_folder_gives_what_its_workspace_does(tmp_path):
    unpack("workspace_third_release", tmp_path)
    assert tables(load_study(tmp_path / "folder")) == tables(load_study("grid", workspace=tmp_path))


@pytest.mark.parametrize(
    ("release", "study", "steps"),
    [
        ("third_release", "grid", 0),
        ("third_release", "search", 0),
        ("third_release", "cached", 0),
        ("second_release", "unfinished", 14),
    ],
)
def test_phases_are_reused_unless_version_0_1_trained_them(
    release, study, steps, tmp_path, monkeypatch
):
    monkeypatch.chdir(unpack(f"workspace_{release}", tmp_path))
    lab = Lab(tmp_path)
    (plan,) = make_plans([f"{study}.yaml"], lab.options())
    lab.plan = lambda *_: plan
    revisions = list(open_records(lab.workspace).revisions(study))
    if not steps:
        assert plan.record().revision == revisions[0]
        assert (
            preview(
                StudyRun(
                    *make_plans([f"{study}.yaml"], lab.options()),
                    lab.options(dry_run=True),
                    lab.notice,
                )
            ).most.steps
            == 0
        )
    assert lab.run("") == steps
    assert {result.status for result in lab.results} <= {"finished", "pruned", "failed"}


def test_a_class_that_may_now_train_differently_gets_no_released_key():
    def plugin(source):
        return Plugin({"mine": Module("/mine.py", "mine.py", source)}, {})

    for source in (b"view.student(images)", b"numpy.random.rand()", b"f(persistent=False)"):
        assert plugin(source).text_version == plugin(source).version
    assert plugin(b"view.logits").text_version != plugin(b"view.logits").version


def test_a_stored_search_that_named_no_sampler_continues_with_its_points(tmp_path, monkeypatch):
    monkeypatch.chdir(unpack("workspace_third_release", tmp_path))
    lab, path = Lab(tmp_path, lambda trial: 1), tmp_path / "search.yaml"
    stored = [t for t in load_study("search", workspace=tmp_path).trials if "point" in t.arm]
    path.write_text(
        re.sub(r"sampler: tpe, trials: \d+", f"trials: {len(stored) + 1}", path.read_text())
    )
    lab.plan = lambda *_: make_plans([path], lab.options())[0]
    assert lab.run("") == 1
    assert lab.search.plan.study.search.sampler == "gp"
    kept = lab.results[: len(stored)]
    assert [(t.id, t.status) for t in kept] == [(t.id, t.status) for t in stored]


def steady(study):
    """Without what differs from one run to the next."""
    kept = {key: study[key] for key in ("study", "not_compared")}
    kept["answer"] = re.sub(r": (most of )?the noise is .*? replicates", "", study["answer"])
    kept["comparisons"] = [one | {"by_class": None} for one in study["comparisons"]]
    text = json.dumps(kept)
    trials = [trial | {"run_id": None} for trial in study["trials"]]
    return json.loads(text, parse_float=lambda number: f"{float(number):.9g}"), trials


@pytest.mark.slow
def test_it_runs_again_with_nothing_trained_or_logged_twice(tmp_path):
    unpack("workspace_third_release", tmp_path)
    then = json.loads((tmp_path / "expected.json").read_text())["run"]
    studies = ("grid.yaml", "search.yaml", "cached.yaml")
    now = json.loads(cli("run", *studies, "--json", cwd=tmp_path, expect=1).stdout)  # one diverged
    assert now["steps_trained"] == 0
    assert [study["trials"] for study in now["studies"]] == [
        study["trials"] for study in then["studies"]
    ]


@pytest.mark.slow
def test_three_smoke_studies_give_the_released_json_and_tables(tmp_path):
    """Their phases are stored, because training rounds differently on each kind of CPU."""
    unpack("released_results", tmp_path)
    then, names = (
        json.loads((tmp_path / "run.json").read_text()),
        ("aux_decoders", "filters", "losses"),
    )
    words = ("--recipe", "smoke", "--replicates", "2", "--set", "device=cpu", "--json")
    now = json.loads(cli("run", *names, *words, cwd=tmp_path).stdout)
    assert list(map(steady, now["studies"])) == list(map(steady, then["studies"]))
    for name in names:
        folders = tmp_path / f"runs/studies/{name}/tables", tmp_path / name
        now, then = ({p.stem: cells(p.read_text()) for p in one.glob("*.csv")} for one in folders)
        assert_same_numbers(now, then)

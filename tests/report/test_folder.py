"""A study's folder, copied alone to another place."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tarfile
from itertools import pairwise

import numpy as np
import pytest
from driving import Lab
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ROOT, plain_data
from tracked import TrackedLab

from eln_study import InputError, load_results, load_study
from eln_study.cli.report import report
from eln_study.cli.workspace import delete
from eln_study.config.yaml_file import parse, to_yaml
from eln_study.report.redact import Redactor, redacted
from eln_study.report.tables.verdicts import main_table
from eln_study.report.text.warnings import warnings
from eln_study.study.options import RunOptions
from eln_study.study.plan import make_plans
from eln_study.study.rerun_files import rerun_files
from eln_study.workspace.report_folder import ReportFolder

ABSOLUTE = re.compile(r"""(?:^|[\s"'=(\[,>])/(?:[\w.-]+/)+""")
MODULE = """
import os
from pathlib import Path
from eln_study import Filter, Selection
from parts.cut import CUT
if mark := os.environ.get("MARK_IMPORT"):
    Path(mark).touch()

class Mine(Filter):
    def __init__(self, classes, table="", api_key=""):
        super().__init__(classes)

    def select(self, prediction):
        top = prediction.probabilities.amax(1)
        return Selection(keep=top > CUT, score=top)
"""
STUDY = """
replicates: 2
margin: 1
arms:
  plain: {filter: supervised}
  mine: {filter: "mine:Mine", filter_options: {table: table.txt}}
"""


def with_module(folder):
    (folder / "parts").mkdir(parents=True)
    (folder / "parts/cut.py").write_text("CUT = 0.2\n")
    (folder / "mine.py").write_text(MODULE)
    (folder / "table.txt").write_text("1 2 3\n")
    return folder


def contents(folder, *patterns):
    paths = (path for pattern in patterns for path in folder.glob(pattern) if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in paths}


def assert_no_paths(folder, *private):
    files = contents(folder, "**/*")
    for name, content in files.items():
        if name.endswith(".npz"):
            assert all(array.dtype.kind in "biuf" for array in np.load(folder / name).values())
        elif not name.endswith(".pdf"):
            assert not ABSOLUTE.search(content.decode()), name
        assert not [text for text in private if str(text).encode() in content], name
    assert {"report.html", "results.csv", "results.json"} <= files.keys()


def keys(plan):
    return [(trial.replicate, trial.keys) for trial in plan.probes]


@pytest.fixture(scope="module")
def author(tmp_path_factory):
    """A workspace with real data, a module, and a trial that failed with paths in its error."""
    home = tmp_path_factory.mktemp("author") / "Jane's work"
    lab, root = TrackedLab(with_module(home)), plain_data(home / "my data/garden", val=6)
    for path in sorted(root.glob("*/val/*"), key=lambda path: path.stem)[:6]:
        (folder := path.parent.with_name("test")).mkdir(exist_ok=True)
        path.rename(folder / path.name)
    (home / "names.txt").write_text("soil\nleaf\nstem\nbud\nstone\n")
    given = f"data.root={root}", f"data.class_names={home / 'names.txt'}", "tau=1/4"
    lab.run(STUDY.replace("replicates: 2", "replicates: 3"), *given)
    plan, failed = lab.last_plan, lab.results[-1]
    plan.notices.append(f"{root}/images/train/train0.png is dark; see sqlite:///{home}/a.db.")
    failed.status, failed.scores = "failed", {}
    failed.error = f"{home}/mine.py:9: no /opt/models/w.pt at https://me:s3cret@example.org/w"
    failed.log = failed.error
    lab.log()
    report("study", home)
    return lab


@pytest.fixture
def copy(author, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return shutil.copytree(author.folder / "runs/studies/study", tmp_path / "from Jane")


def test_no_file_holds_an_absolute_path_or_a_secret(author, copy):
    assert_no_paths(copy, author.folder.parent, "s work", "my data", "s3cret", "/opt")
    assert "mine.py:9: no w.pt at https://example.org/w" in (copy / "results.csv").read_text()
    assert str(author.folder) in load_results("study", workspace=author.folder)["error"].iloc[-1]


def test_a_copy_gives_the_same_report_without_mlflow_or_its_modules(author, copy):
    before = contents(copy, "tables/*", "report.html", "results.csv")
    figures = contents(copy, "figures/*").keys()
    assert b"With images" in before["tables/miou.md"]
    assert {"figures/curves.pdf", "figures/predictions.pdf"} <= figures
    for name in (*before, *figures):
        (copy / name).unlink()
    (copy / "figures/by_hand.pdf").write_text("mine")
    code = (
        "import sys; from eln_study.cli.report import report; report('.'); "
        "assert not {'mlflow', 'mine', 'torch'} & sys.modules.keys()"
    )
    env = os.environ | {"MARK_IMPORT": str(copy / "imported")}
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=copy, env=env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert contents(copy, "tables/*", "report.html", "results.csv") == before
    assert contents(copy, "figures/*").keys() == {*figures, "figures/by_hand.pdf"}
    assert "by_hand.pdf" in done.stderr and not (copy / "imported").exists()


def add_own_files(folder):
    """Returns them by name. The folder's other files are from an hour before."""
    for path in folder.rglob("*"):
        os.utime(path, (before := path.stat().st_mtime - 3600, before))
    own = {"figures/mine.pdf": b"mine", "tables/mine.tex": b"mine", "logs/notes.txt": b"mine"}
    own |= {name: (folder / name).read_bytes() + b"Mine.\n" for name in EDITED}
    for name, content in own.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_bytes(content)
    return own


EDITED = ("README.md", "tables/miou.tex", "study.yaml")


@pytest.mark.parametrize("release", ["0.2.0", "this"])
def test_report_and_delete_spare_the_users_files(author, release, tmp_path, capsys):
    home, name, stale = tmp_path / "home", "study", "figures/gates.pdf"
    if release == "this":
        folder = shutil.copytree(author.folder, home) / "runs/studies/study"
        ReportFolder(folder).write({stale: b"old"}, keep=True)
    else:
        with tarfile.open(ROOT / "tests/fixtures/workspace_third_release.tar.xz") as archive:
            archive.extractall(home, filter="data")
        folder = home / "runs/studies" / (name := "grid")
        (folder / "figures").mkdir()
        shutil.copy2(folder / "results.csv", folder / stale)
    own = add_own_files(folder)
    (folder / "counts.npz").write_bytes(b"damaged")

    report(name, home)
    assert own.items() <= contents(folder, "**/*").items()
    assert not (folder / stale).exists()
    assert {path.name for path in folder.rglob("*.new.*")} - {"study.new.yaml"} == {
        "README.new.md",
        "miou.new.tex",
    }
    assert "README.new.md" in capsys.readouterr().err
    assert load_study(folder).plan.study == name
    assert not list(home.glob("runs/artifacts/**/mine.*"))

    own |= contents(folder, "counts.*.npz")
    delete(name, home, True)
    assert contents(folder, "**/*") == own | {".written.sha256": b""}


def readme_command(author, copy):
    """With a copy of the data in another place."""
    (line,) = re.findall(r"(?m)^    eln-study (run .*)", (copy / "README.md").read_text())
    disk = shutil.copytree(author.folder / "my data", copy.parent / "disk")
    return [word.replace("PATH/TO", str(disk)) for word in shlex.split(line)]


def test_the_readme_s_command_plans_the_same_phases(author, copy, monkeypatch):
    words = readme_command(author, copy)
    monkeypatch.chdir(copy)
    given = [value for option, value in pairwise(words) if option == "--set"]
    (plan,) = make_plans([words[1]], RunOptions(set=given))
    assert keys(plan) == keys(author.last_plan)
    assert plan.trials[0].catalog.class_names[0] == "soil"
    assert plan.trials[-1].plugins.modules["parts.cut"].path == str(copy / "parts/cut.py")


@pytest.mark.slow
def test_the_readme_s_command_trains_the_same_phases(author, copy, tmp_path):
    command = [sys.executable, "-m", "eln_study", *readme_command(author, copy), "--parallel", "1"]
    done = subprocess.run(command, cwd=copy, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    again = tmp_path / "study-rerun/runs/studies/study"
    theirs, ours = load_study(again), load_study(copy)
    assert [t.keys for t in theirs.plan.trials] == [t.keys for t in ours.plan.trials]
    assert theirs.scores("plain") == ours.scores("plain") and len(theirs.scores("mine")) == 3
    sources = "*.py", "parts/*", "*.txt", "inputs/*", "recipe/*"
    assert contents(again, *sources) == contents(copy, *sources)
    assert_no_paths(again, tmp_path)


def test_without_the_data_a_rerun_does_not_fall_back_on_generated_images(copy):
    with pytest.raises(InputError, match=r"study.yaml:\d+: data.root is not a folder"):
        make_plans([copy / "study.yaml"], RunOptions())


def unpacked(plan, folder):
    sources = rerun_files(plan)
    for name, content in sources.files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
        assert not ABSOLUTE.search(content.decode()), name
    return sources.rerun


@pytest.mark.parametrize("name", ["methods", "label_ratios", "released_code", "joint", "losses"])
def test_a_shipped_study_comes_back_with_its_command_line(name, tmp_path):
    (plan,) = make_plans(
        [name], RunOptions("smoke", {"optim.lr": 1e-5, "data.size": None}, 1, "dice", 2)
    )
    unpacked(plan, tmp_path)
    (again,) = make_plans([tmp_path / "study.yaml"], RunOptions())
    assert again.record() == plan.record()


def test_a_search_with_arms_comes_back(tmp_path):
    plan = Lab(tmp_path / "own").plan(
        "replicates: {min: 2, max: 3}\ncorrection: fdr\n"
        "search: {trials: 3, sampler: random, time_limit: 2h, first: [defaults]}\n"
        "space: {tau: {min: 0.25, max: 1, step: 0.25}}\nbaseline: '007'\n"
        "arms: {a: {space: {beta: [0.9, 1/2]}}, '007': {filter: none}}"
    )
    unpacked(plan, tmp_path)
    (again,) = make_plans([tmp_path / "study.yaml"], RunOptions())
    assert again.record() == plan.record() and again.study.time_limit == 7200
    assert [s.first for s in again.spaces.values()] == [s.first for s in plan.spaces.values()]


def test_arms_that_differ_in_their_paths_stay_apart(tmp_path, monkeypatch):
    one, two = (plain_data(tmp_path / name / "set", train=n) for name, n in (("a", 8), ("b", 9)))
    lab = TrackedLab(tmp_path / "own", lambda trial: len(trial.catalog.train))
    lab.run(f"replicates: 1\nspace: {{data.root: [{one}, {two}]}}\nbaseline: data.root={two}")
    lab.log()
    shown = redacted(load_study("study", workspace=lab.folder))
    assert shown.plan.pairs == [("data.root=a-set", "data.root=b-set")]
    assert [shown.scores(arm) for arm in shown.arms] == [{0: 8}, {0: 9}]
    assert str(tmp_path) not in shown.plan.model_dump_json()

    folder = tmp_path / "copy"
    assert unpacked(lab.last_plan, folder).links == ["a-set", "b-set"]
    (folder / "inputs").mkdir()
    for name, root in (("a-set", one), ("b-set", two)):
        (folder / "inputs" / name).symlink_to(root)
    (again,) = make_plans([folder / "study.yaml"], RunOptions())
    assert keys(again) == keys(lab.last_plan) and again.arms[0].versus == again.arms[1].name


def test_secrets_and_private_files_of_a_class_stay_behind(tmp_path):
    lab = Lab(with_module(tmp_path / "own"))
    (lab.folder / "table.txt").write_text("password: hunter2hunter2")
    plan = lab.plan(STUDY.replace("table.txt", "table.txt, api_key: opensesame"))
    sources = rerun_files(plan)
    assert not re.search("opensesame|hunter2", repr(sources))
    assert [note.split()[0] for note in sources.rerun.notes] == ["The", "filter_options.api_key"]


@pytest.mark.parametrize(
    ("text", "masked"),
    [
        ("/a b/data/x/1.png, and '/a b/other c.txt'", "data/x/1.png, and 'other c.txt'"),
        ("in (/usr/lib/x.py:3) and file:///srv/y/z.db.", "in (x.py:3) and z.db."),
        ("/a b/data2 is not /a b/data.", "data2 is not data."),
        ("a / r0, 1/20, iou/3, hf://a/b/c, http://host:5000/a/b, ./a/b, ~/a/b", None),
    ],
)
def test_paths_in_a_text(text, masked):
    assert Redactor([("data.root", "/a b/data")]).text(text) == (masked or text)


SCALARS = (
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False, allow_infinity=False)
)
TEXTS = st.text(st.characters(codec="utf-8", exclude_characters="\xa0"), max_size=8)
TEXTS |= st.sampled_from(["007", "1e-4", "null", "true", "<<", "2020-01-01", "a: b", "*x", "="])


@settings(max_examples=60)
@given(st.dictionaries(TEXTS, SCALARS | TEXTS | st.lists(SCALARS | TEXTS, max_size=3), max_size=3))
def test_written_yaml_is_read_back_the_same(entries):
    read = parse(to_yaml(entries, "").decode(), "test", ROOT, lines=False).plain()
    assert repr(read) == repr(entries)


def test_another_score_stands_beside_the_study_s_own_report(author, capsys):
    folder = author.folder / "runs/studies/study"
    own = ("runs/studies/study/*", "runs/studies/study/tables/*", "runs/artifacts/**/*")
    before = contents(author.folder, *own)
    report("study", author.folder, metric="dice")
    assert contents(author.folder, *own) == before
    page = (folder / "other-scores/dice/report.html").read_text()
    assert "Dice was chosen afterwards" in page and "the metric was miou, and is dice" in page
    assert "chosen afterwards" in capsys.readouterr().err
    assert_no_paths(folder, author.folder.parent)
    shutil.rmtree(folder / "other-scores")


def test_another_score_is_judged_as_a_study_of_it_would_be(copy):
    results = load_study(copy, metric="dice")
    (one,) = results.comparisons.main
    dice = load_results(copy).pivot(index="replicate", columns="arm", values="dice")
    assert one.comparison.difference == pytest.approx((dice["mine"] - dice["plain"]).mean())
    assert results.plan.margin == 1 and "afterwards" in main_table(results).title
    assert load_study(copy, metric="filter/auroc").plan.margin is None
    assert load_study(copy, metric="filter/auroc", margin="2%").plan.margin == 0.02
    assert "the margin was 1, and is 3" in " ".join(warnings(load_study(copy, margin=3)))
    assert not load_study(copy, metric="miou").afterwards


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"metric": "dise"}, "Did you mean 'dice'"),
        ({"metric": "labels/error_share/boundary"}, "a better direction"),
        ({"metric": "test_dice", "margin": "0"}, "above 0"),
        ({"metric": "test_dice", "test": True}, "Leave out --test"),
        ({"revision": "abc"}, "holds the revision"),
    ],
)
def test_what_cannot_be_shown_is_refused_and_not_recorded(copy, options, said):
    with pytest.raises(InputError, match=said):
        load_study(copy, **options)
    assert not load_study(copy).test_asked


def test_a_test_score_is_recorded_in_the_folder_and_in_mlflow(author, copy, tmp_path):
    asked = load_study(copy, metric="test_miou").test_asked
    assert asked and load_study(copy).test_asked == asked
    with pytest.raises(InputError, match="cannot record"):
        load_study(copy / "results.csv", metric="test_miou")
    home = shutil.copytree(author.folder, tmp_path / "workspace")
    asked = load_study("study", workspace=home, metric="test_dice").test_asked
    assert asked and load_study("study", workspace=home).test_asked == asked
    assert load_study(home / "runs/studies/study").test_asked == asked


def edited(record, **changes):
    return json.dumps(json.loads(record) | changes).encode()


@pytest.mark.parametrize(
    ("name", "change", "said"),
    [
        ("results.json", lambda old: edited(old, format=2), "Upgrade eln-study"),
        ("results.json", lambda old: edited(old, trials=[]), "not those of its plan"),
        ("results.json", lambda old: old[:500], "cannot be read"),
        ("results.json", lambda old: b"[]", "cannot be read"),
        ("results.json", lambda old: old.replace(b'"margin": 1', b'"margin": 3'), "not as"),
        ("results.json", None, "earlier release"),
        ("counts.npz", lambda old: old[:-1], "damaged"),
        ("counts.npz", None, "is missing"),
    ],
)
def test_a_damaged_folder_is_refused(copy, name, change, said):
    path = copy / name
    path.write_bytes(change(path.read_bytes())) if change else path.unlink()
    with pytest.raises(InputError, match=said):
        load_study(copy)


def test_the_pictures_may_be_removed_and_a_csv_opens_too(copy):
    assert load_study(copy).pictures("mine")
    (copy / "pictures.npz").unlink()
    results = load_study(copy)
    assert not results.pictures("mine")
    assert load_study(copy / "results.csv").scores("mine") == results.scores("mine")

"""Follows the manual, page after page, in one workspace and with the smoke recipe's settings.

Every block and every command is run or checked. One of a kind that is not known here fails.
"""

import json
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import tomllib
import types
from dataclasses import replace
from pathlib import Path

import pytest
import typer
from manual import PAGES, blocks, commands, file_name, prose
from PIL import Image
from support import ROOT, catalog_of, plain_data

from eln_study import api
from eln_study.cli.commands import app
from eln_study.config.arms import expand, further_pairs, make_arm
from eln_study.config.overrides import layer, parse_assignments
from eln_study.config.recipe import find_study, load_recipe
from eln_study.config.study_file import KEYS, read_study
from eln_study.config.yaml_file import from_python, parse
from eln_study.study.options import RunOptions
from eln_study.study.plan import make_plans

pytestmark = pytest.mark.slow

TRAINED = {"calm": 2, "filters": 1, "tau": 1}
"""These train where a page first runs them, with so many replicates. Other runs are planned."""
STAND_INS = {"STUDY": "filters", "A": "eln", "R": "0", "N": "1"}
STAND_INS["study.yaml"] = "runs/studies/filters/study.yaml"  # as a co-author finds it
FOREIGN = {"python3", "docker", "git", "sbatch", "optuna-dashboard", "mlflow", "pytest", "cProfile"}
"""Programs whose options are not ours to check."""
CLI = typer.main.get_command(app)
SMOKE = load_recipe(from_python("smoke", "test")).overrides


class Reader:
    def __init__(self, patch):
        self.patch, self.untrained, self.ran = patch, set(TRAINED), set()
        run_studies = api.run_studies

        def shrunk(*given, **options):
            study = read_study(*given, **options)
            fixed = {"replicates": TRAINED.get(study.name, 1), "most_replicates": None}
            return replace(study, overrides=layer(study.overrides, SMOKE), **fixed)

        def once(paths, **options):
            options |= {"parallel": 1, "dry_run": not self.trains(paths)}
            frames = run_studies(paths, **options)
            assert options["dry_run"] or all(set(f.status) == {"finished"} for f in frames.values())
            return frames

        patch.setattr("eln_study.study.plan.read_study", shrunk)
        patch.setattr(api, "run_studies", once)

    def trains(self, studies):
        names = {api.study_name(study) for study in studies}
        if due := names <= self.untrained:
            self.untrained -= names
        return due

    def follow(self, page):
        notebook = types.ModuleType("__main__")
        self.patch.setitem(sys.modules, "__main__", notebook)
        for kind, text in blocks(page):
            if name := file_name(text):
                Path(name).write_text(text, encoding="utf-8")
            if kind == "sh":
                for words in commands(text):
                    self.command([STAND_INS.get(word, word) for word in words])
            elif kind == "python":
                if page.name != "tune.md":  # test_own_tuner.py runs that one
                    exec(compile(text, page.name, "exec"), vars(notebook))
            elif kind == "yaml":
                check_yaml(text)
            elif kind == "json":
                json.loads(text)
            else:
                assert kind in ("", "text", "latex"), f"nothing checks a block of {kind}"
                assert not re.search(r"(?m)^\W*(eln-study|python|make) ", text), "mark it as sh"

    def command(self, words):
        print("$", shlex.join(words))
        match words:
            case ["eln-study", *rest] | ["python", "-m", "eln_study", *rest]:
                self.own(rest)
            case ["python", "-m", "eln_study.run", *rest]:
                self.own(["run", *rest])
            case ["python", script, *rest] if script.startswith("examples/"):
                self.patch.setattr(sys, "argv", [script, *rest])
                runpy.run_path(script, run_name="__main__")
            case ["python", *rest]:
                check_script(rest)
            case ["make", *rest]:
                check_make(rest)
            case ["pip", "install", *rest]:
                extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
                for wanted in re.findall(r"\[(.*?)\]", " ".join(rest)):
                    assert set(wanted.split(",")) <= extras["optional-dependencies"].keys()
            case ["pdflatex", source]:
                if shutil.which("pdflatex"):
                    latex = ["pdflatex", "-halt-on-error", "-interaction=batchmode", source]
                    subprocess.run(latex, check=True, timeout=120)
                for table in re.findall(r"\\input\{(.*?)\}", Path(source).read_text()):
                    assert r"\toprule" in Path(table).read_text(encoding="utf-8")
            case [program, *_]:
                assert program in FOREIGN, f"nothing runs or checks {program}"

    def own(self, words):
        name, options = words[0], parsed(words)
        if name == "run":
            check_run(options)
        # What needs a server, a cluster or a data set that is not here has now been checked.
        elsewhere = any(options.get(key) for key in ("address", "tracking_uri", "storage"))
        roots = re.findall(r"data\.root=(\S+)", " ".join(words))
        large = str(options.get("recipe")).startswith(("voc", "cityscapes", "acdc", "frozen"))
        if name == "ui" or elsewhere or large or not all(Path(root).is_dir() for root in roots):
            return
        if name != "run" and not Path(options.get("workspace", ".")).is_dir():
            return
        read = options["studies"] if name == "table" else [options.get("study") or "filters"]
        if missing := [study for study in read if not is_stored(study)]:
            assert all(find_study(study).is_file() for study in missing)
            return
        if name == "run" and not options["dry_run"]:
            if not self.trains(options["files"]):
                make_plans(options["files"], RunOptions(options["recipe"], options["assignments"]))
                return
            words = [*words, "--parallel", "1"]
        words = [*words, "--yes"] if "yes" in options else words
        assert not CLI.main(words, "eln-study", standalone_mode=False), words
        self.ran.add(name)


def is_stored(study):
    """Given by its name, its file, its folder or its results.csv."""
    path = Path(study)
    return path.is_dir() or path.suffix == ".csv" or api.study_name(study) in TRAINED


def parsed(words):
    return CLI.commands[words[0]].make_context(words[0], list(words[1:])).params


def check_run(options):
    """Every arm's settings, on the recipe that the page names. It reads no data."""
    for path in options["files"]:
        study = read_study(
            find_study(path), *map(options.get, ("recipe", "replicates", "metric", "margin"))
        )
        given = parse_assignments(options["assignments"] or ())
        base = layer(study.recipe.overrides, study.overrides, given)
        if study.search:
            make_arm("defaults", base, {})
        else:
            further_pairs(study, expand(study, base))


def check_yaml(text):
    """A study is planned. Anything else has to be a recipe, or a part of one."""
    (path := Path("block.yaml")).write_text(text, encoding="utf-8")
    path = next((one for one in Path("examples").glob("*.yaml") if one.read_text() == text), path)
    if parse(text, "block", Path(), lines=True).value.keys() & KEYS.keys():
        api.make_plan(path, None, None, None)
    else:
        make_arm("block", layer(SMOKE, load_recipe(from_python(path, "block")).overrides), {})


def check_make(words):
    makefile = (ROOT / "Makefile").read_text()
    values = dict(word.split("=", 1) for word in words if "=" in word)
    assert values.keys() <= set(re.findall(r"(?m)^(\w+) \?=", makefile)), words
    assert {word for word in words if "=" not in word} <= set(re.findall(r"(?m)^(\S+):", makefile))
    studies = values.get("STUDIES") or values.get("STUDY") or "aux_decoders"
    check_run(parsed(["run", *studies.split(), *shlex.split(values.get("ARGS", ""))]))


def check_script(words):
    """A benchmark or an analysis: it exists, and knows the flags."""
    if words[0] == "-m" and words[1] in FOREIGN:
        return
    path = ROOT / (words[1].replace(".", "/") if words[0] == "-m" else words[0])
    source = (path / "__main__.py" if path.is_dir() else path.with_suffix(".py")).read_text()
    for flag in (word.partition("=")[0] for word in words if word.startswith("--")):
        assert f'"{flag}"' in source, f"{path} has no {flag}"


def test_the_pages_can_be_followed(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for folder in ("examples", "search_spaces", "analysis"):
        shutil.copytree(ROOT / folder, folder)
    plain_data(Path("DIR"))
    Image.open("DIR/images/val/val0.png").save("photo.jpg")
    reader = Reader(monkeypatch)
    # The first two store what the others read, and the last deletes it.
    places = {"walkthrough.md": -2, "data.md": -1, "workspace.md": 1}
    for page in sorted(PAGES, key=lambda page: places.get(page.name, 0)):
        print(f"== {page.name}")
        reader.follow(page)

    assert not reader.untrained
    assert reader.ran >= {"check-data", "run", "export", "predict", "paper", "status", "delete"}
    print(said := capsys.readouterr().out)
    assert re.search(r"(?m)'calm' .*'threshold'.* mIoU.*\.$", said)
    assert len(list(Path("predictions/masks").iterdir())) == 3
    assert "calm" in Path("runs/studies/calm/tables/miou.tex").read_text(encoding="utf-8")
    assert api.load_study("for-coauthor").scores("eln")
    assert Path("paper/table3.tex").is_file() and not Path("runs/studies/filters").exists()
    garden = catalog_of(recipe="garden.yaml")
    assert garden.class_names == ("background", "leaf", "stone")
    assert (len(garden.train), len(garden.extra), len(garden.val)) == (30, 180, 30)


@pytest.mark.parametrize(
    ("script", "said"),
    [
        ("for n in 1; do rsync a b; done", "nothing runs or checks rsync"),
        (".venv/bin/eln-study ui --prot 1", "--prot"),
        ("eln-study run tau --recipe voc \\\n  --set data.rot=X", "unknown setting 'data.rot'"),
        ("eln-study report filtres", "Did you mean 'filters'"),
        ('make paper ARGS="--recipe vco"', "'vco' is neither"),
        ("python -m analysis --folder x", "has no --folder"),
    ],
)
def test_a_wrong_command_does_not_slip_through(script, said, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (words,) = commands(script)
    with pytest.raises(Exception, match=said):
        Reader(monkeypatch).command(words)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_in_the_text_exist(page):
    for span in re.findall(r"`([^`]+)`", prose(page)):
        match span.split():
            case ["eln-study", name, *rest] if not name.startswith("-"):
                known = {flag for option in CLI.commands[name].params for flag in option.opts}
                assert {word for word in rest if word.startswith("--")} <= {*known, "--help"}, span
            case ["make", _, *_]:
                check_make(shlex.split(span)[1:])
            case ["python", first, *rest] if "eln_study" not in span:
                check_script([first, *rest])

"""A study with patients' names in its files, a token in a module, and a key in an option."""

import io
import re

import numpy as np
import pytest
from support import plain_data
from tracked import TrackedLab

from eln_study import InputError, load_study
from eln_study.cli.report import report, share
from eln_study.report.redact import Redactor, looks_private
from eln_study.report.tables.verdicts import answer_tables
from eln_study.workspace.mlflow_records import MlflowRecords

MODULE = """
import eln_study
from plain import SIGN
HF_TOKEN = "FAKE_IN_MODULE_0123"

class Sharpen(eln_study.Loss):
    def __init__(self, api_key=""):
        super().__init__()

    def forward(self, view):
        return SIGN * view.logits.softmax(dim=1).amax(dim=1).mean()
"""
STUDY = """
replicates: 2
set:
  loss.terms.s.class: mine:Sharpen
  filter: threshold
  data.labeled: 1/2
  data: {images: data/images/train/Doe_Jane*, masks: data/masks/train, train_list: some.txt}
space: {loss.terms.s.options.api_key: [FAKE_IN_OPTION_1, FAKE_IN_OPTION_2]}
"""


def found(pattern, folder, *within):
    paths = (path for one in within or ["**/*"] for path in folder.glob(one) if path.is_file())
    return [path.name for path in paths if re.search(pattern.encode(), path.read_bytes())]


def numbers(results):
    return [[row[1:] for row in table.rows] for table in answer_tables(results)]


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    home = tmp_path_factory.mktemp("private")
    for path in list(plain_data(home / "data", train=10, val=0).rglob("*.png")):
        path.rename(path.with_name(f"Doe_Jane_{path.name[5:]}"))
    (home / "some.txt").write_text("".join(f"Doe_Jane_{n}\n" for n in range(10)))
    (home / "mine.py").write_text(MODULE)
    (home / "plain.py").write_text("SIGN = -1\n")
    lab = TrackedLab(home)
    lab.run(STUDY)
    lab.last_plan.notices.append("Doe_Jane_3 is dark.")
    failed = lab.results[-1]
    failed.status, failed.scores = "failed", {}
    failed.error = failed.log = "Doe_Jane_4: FAKE_IN_OPTION_2 and FAKE_IN_MODULE_0123 are refused"
    lab.log()
    report("study", home)
    return lab


@pytest.fixture(scope="module")
def sent(lab, tmp_path_factory):
    share("study", out := tmp_path_factory.mktemp("sent"), workspace=lab.folder)
    return out


def test_no_secret_is_in_mlflow_or_the_study_s_folder(lab):
    places = "mlflow.db*", "runs/artifacts/**/*", "runs/studies/**/*"
    assert found("FAKE_IN", lab.folder, *places) == []
    assert {"mlflow.db", "log.txt"} <= set(found(r"\*\*\* and \*\*\* are", lab.folder, *places))


def test_a_study_whose_arms_differ_in_a_secret_is_read_from_mlflow_alone(lab, tmp_path):
    connection = lab.connect()
    connection.workspace = TrackedLab(tmp_path).workspace
    plan = MlflowRecords(connection).read("study", lab.last_plan.record().revision)
    assert len({arm.name for arm in plan.arms}) == 2
    assert [t.scores.get("miou") for t in plan.trials] == [
        t.scores.get("miou") for t in lab.results
    ]


def test_what_is_shared_holds_no_name_path_secret_or_image(lab, sent):
    assert found("Doe_Jane", lab.folder / "runs/studies/study")
    assert found(f"Doe_|FAKE_IN|{lab.folder.name}", sent) == []
    assert not np.load(io.BytesIO((sent / "pictures.npz").read_bytes())).files
    assert found("Sample predictions", sent) == []
    assert [path.name for path in sent.glob("*.py")] == ["plain.py"]
    assert "lacks the module mine.py" in (sent / "README.md").read_text()


def test_what_is_shared_gives_the_same_numbers(lab, sent):
    assert numbers(load_study(sent)) == numbers(load_study("study", workspace=lab.folder))


def test_images_are_shared_only_while_they_are_asked_for(lab, tmp_path):
    folder = lab.folder / "runs/studies/study"
    (tmp_path / "letter.txt").write_text("mine")
    for asked in (True, False):
        share(str(folder), tmp_path, asked)
        assert (tmp_path / "figures/predictions.pdf").exists() == asked
        assert found("Doe_|FAKE_IN", tmp_path) == []
    assert (tmp_path / "letter.txt").exists()
    with pytest.raises(InputError, match="another --out"):
        share("study", folder, workspace=lab.folder)


@pytest.mark.parametrize(
    ("code", "private"),
    [
        ('API_KEY: str = "opensesame"', True),
        ('os.environ["HF_TOKEN"] = "opensesame"', True),
        ('os.getenv("WANDB_API_KEY", "0123abcd4567")', True),
        ('login("hf_' + "a" * 34 + '")', True),
        ('{"Authorization": "Bearer opensesame"}', True),
        ('get("https://me:opensesame@example.org")', True),
        ('torch.load("/home/me/w.pt")', True),
        ('Net(cls_token=True, names={"mask_token": "embeddings.mask_token"})', False),
        ('password = password or os.environ["PASSWORD"]; login(token=self.token)', False),
    ],
)
def test_a_module_is_private_where_it_spells_out_a_secret_or_a_path(code, private):
    assert looks_private(code, code=True) == private


@pytest.mark.parametrize(
    ("name", "value", "shown"),
    [
        ("password", 12345678, "***"),
        ("hfToken", "abc", "***"),
        ("credentials", {"id": "me"}, {"id": "***"}),
        ("headers", {"x-api-key": "abc", "a": "b"}, {"x-api-key": "***", "a": "b"}),
        ("mask_token", "learned", "learned"),
        ("token", 3, 3),
    ],
)
def test_an_option_is_a_secret_by_its_name(name, value, shown):
    assert Redactor([]).setting(f"filter_options.{name}", value) == shown


def test_a_users_file_of_one_of_our_names_is_not_replaced(lab, tmp_path):
    (tmp_path / "results.csv").write_text("mine")
    with pytest.raises(InputError, match="are yours"):
        share("study", tmp_path, workspace=lab.folder)
    assert (tmp_path / "results.csv").read_text() == "mine"

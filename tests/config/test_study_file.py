import codecs
import json

import jsonschema
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from ruamel.yaml import YAML
from support import ROOT, STUDIES, plan_of, write_study

from docs.build.reference import generated_files, study_schema
from eln_study.api import make_plan
from eln_study.config.arms import expand
from eln_study.config.overrides import layer
from eln_study.config.study_file import read_study
from eln_study.config.text import read_text
from eln_study.errors import InputError


def arms_of(path):
    study = read_study(path, "smoke")
    return expand(study, layer(study.recipe.overrides, study.overrides))


def arms(tmp_path, text):
    return arms_of(write_study(tmp_path, text))


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1e-4", 1e-4),
        ("1/20", 0.05),
        ("5%", 0.05),
        ("5 %", 0.05),
        ("'0.5'", 0.5),
        (".5", 0.5),
        ("1", 1.0),
    ],
)
def test_numbers(tmp_path, text, value):
    assert arms(tmp_path, f"set:\n  data.labeled: {text}")[0].settings.data.labeled == value


@pytest.mark.parametrize(
    "text",
    [
        "space: {eln.aux_decoders: [0, 2]}",
        "space:\n  eln:\n    aux_decoders:\n      values: [0, 2]",
        "space:\n  eln.aux_decoders:\n  - 0\n  - 2.0\n  tau: {value: 0.5}",
        "space:\n\xa0\xa0eln.aux_decoders:\xa0[0,\xa02]",
        "arms:\n  a: &a {eln.aux_decoders: 0}\n  b: {<<: *a, eln.aux_decoders: 2}",
    ],
)
def test_spellings_of_one_grid(tmp_path, text):
    assert [arm.params["eln.aux_decoders"] for arm in arms(tmp_path, text)] == [0, 2]


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_encodings(tmp_path, encoding, ending):
    (path := tmp_path / "s.yaml").write_bytes(
        "arms:\n  café – 5 €: {tau: 0.2}\n".replace("\n", ending).encode(encoding)
    )
    assert [(arm.name, arm.settings.tau) for arm in arms_of(path)] == [("café – 5 €", 0.2)]


@given(st.text("aZ1-.{} éµ²°данные\n"))
@example("Y µ-ccZñ\n")
def test_utf_8_is_never_taken_for_another_encoding(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "utf-8.txt"
    path.write_text(text, "utf-8")
    assert read_text(path) == text


def test_names_stay_as_typed(tmp_path):
    found = arms(
        tmp_path, "arms:\n  no: {tau: 1}\n  007: {tau: 2}\n  1e-4: {tau: 3}\n  null:\nbaseline: 007"
    )
    assert [(arm.name, arm.versus) for arm in found] == [
        ("no", "007"),
        ("007", None),
        ("1e-4", "007"),
        ("null", "007"),
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("space:\n  tua: [1]", r":2: unknown setting 'tua'. Did you mean 'tau'\?"),
        ("space:\n  aux_decoders: [1]", r":2: .*Did you mean 'eln.aux_decoders'"),
        ("replicate: 3", r":1: .*Did you mean 'replicates'"),
        ("set:\n  tau: 1\n  tau: 2", r":3: 'tau' is given twice; first at .*:2"),
        (
            "set:\n  eln.alphas: [1, 2]\n  eln:\n    alphas: [3, 4]",
            r":4: 'eln.alphas' is given twice",
        ),
        (
            "space:\n  eln.aux_decoders:\n  - 1\n  - 4",
            r":4: eln.aux_decoders is 4, but eln.alphas holds only 3",
        ),
        ("arms:\n  a: {tau: 0.5}\n  b: {}", r":3: the arms 'a' and 'b' come to the same settings"),
        ("space:\n  data.labeled: [1/20, 5%]", r":2: .*same settings"),
        (
            "space:\n  beta: [0.9, 1.5]",
            r":2: beta is '1.5', but it should be less than or equal to 1",
        ),
        ("set:\n  tau: 0,5", r":2: .*comma"),
        ("set:\n  tau: true", r":2: .*should be a number"),
        ("set:\n  tau: .nan", r":2: .*finite"),
        ("set:\n  tau: 1/0", r":2: .*zero"),
        ("set:\n  steps.semi: 2.5", r":2: .*whole number"),
        ("set:\n  data.labeled:", r":2: data.labeled has no value"),
        ("set:\n  filter: treshold", r":2: .*Did you mean 'threshold'"),
        ("set:\n  model.backbone: resnet5", r":2: .*Did you mean 'resnet50'"),
        ("set:\n  data.root: nowhere", r":2: data.root is not a folder"),
        ("set:\n  data.labeled: 1", r":2: .*needs unlabelled images"),
        ("set:\n  filter: nowhere:Filter", r":2: the module 'nowhere' is not in"),
        ("set:\n  data.classes: 3", r":2: .*this data is generated"),
        ("space:\n\ttau: [1]", r":2: not valid YAML: a tab"),
        ("space:\ntau: [1]", r":2: unknown key 'tau'"),
        ("space:\n  tau: 0.5", r":2: tau needs a list"),
        ("space:\n  tau: {min: 0.1, max: 1}", r":2: .*needs 'search'"),
        ("space:\n  tau: {recipe: taus}", r":2: the recipe 'smoke' has no 'taus'"),
        ("search: {}\nspace:\n  tau: {min: 2, max: 1}", r":3: .*min should be below max"),
        ("search: {}\nspace:\n  beta: {min: 0.5, max: 2}", r":3: beta is '2'"),
        ("search: {}\nspace:\n  seed: [1, 2]", r":3: .*luck"),
        ("search:\n  sampler: tpee\nspace: {tau: [1]}", r":2: .*Did you mean 'tpe'"),
        ("arms: {one: {}}\nbaseline: on", r":2: .*Did you mean 'one'"),
        ("replicates: 0", r":1: replicates is '0'"),
        ("set: !!python/object/apply:os.getcwd []", r":1: the tag"),
        ("replicates: 1\n---\nreplicates: 2", r":2: not valid YAML"),
        ("", "the file is empty"),
        ("replicates: 10001", "above the limit of 10,000"),
        ("set: &a [*a]", "holds itself"),
        ("set: " + "[" * 5000, "nested more than"),
        ("#" * 200_000, "larger than the limit"),
        (
            "a0: &a0 [1]\n"
            + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n},' * 9}]\n" for n in range(12)),
            "aliases expand",
        ),
    ],
    ids=lambda value: value[:40],
)
def test_refusals_name_file_line_and_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=rf"study\.yaml.*{message}"):
        plan_of(tmp_path, text)


@pytest.mark.parametrize(
    ("given", "looks", "trials"),
    [(" 5", None, 5), ("{min: 4, max: 16}", (4, 16), 4), ({"min": 4, "max": 16}, (4, 16), 4)],
)
def test_the_option_replicates_is_written_as_in_the_file(tmp_path, given, looks, trials):
    plan = plan_of(tmp_path, "replicates: {min: 2, max: 3}\nmargin: 1", replicates=given)
    assert (plan.looks, len(plan.trials)) == (looks, trials)


@pytest.mark.parametrize("given", ["", "0", "2.5", "4-16", "{min: 4}", "{min: 4, max"])
def test_a_wrong_option_replicates_is_named(tmp_path, given):
    with pytest.raises(InputError, match=r"^--replicates"):
        plan_of(tmp_path, "replicates: 1", replicates=given)


def test_layers_and_the_notice_when_an_arm_wins(tmp_path):
    plan = plan_of(
        tmp_path, "set: {tau: 1, beta: 0.1}\narms: {a: {}, b: {tau: 3}}", "tau=2", replicates=1
    )
    assert [(t.arm.settings.tau, t.arm.settings.beta) for t in plan.trials] == [(2, 0.1), (3, 0.1)]
    assert any("win over --set tau" in notice for notice in plan.notices)


@pytest.mark.parametrize(("beta", "steps"), [(0.995, 266), (0.99, 133), (0, 1), (1, 0)])
def test_an_automatic_reset_follows_the_teachers_lag(tmp_path, beta, steps):
    plan = plan_of(tmp_path, "arms: {a: {released.reset_student_every: auto}}", f"beta={beta}")
    assert plan.settings.released.reset_student_every == steps


@pytest.mark.parametrize(
    ("arm", "told"),
    [
        ("steps.semi: 8", True),
        ("steps.semi: 10", False),
        ("steps.semi: 8, filter: supervised", False),
    ],
)
def test_a_reset_that_never_comes_is_noticed(tmp_path, arm, told):
    plan = plan_of(tmp_path, f"arms: {{a: {{released.reset_student_every: 9, {arm}}}}}")
    assert any("never reset" in notice for notice in plan.notices) == told


def test_the_shipped_reset_takes_place_on_the_default_recipe():
    plan = make_plan(STUDIES / "released_code.yaml", None, [], None)
    intervals = {arm.settings.released.reset_student_every for arm in plan.arms}
    assert intervals == {0, 133} and not plan.notices


def test_paths_are_relative_to_where_they_were_written(tmp_path, monkeypatch):
    (tmp_path / "studies").mkdir()
    (tmp_path / "mine.yaml").write_text("extends: smoke\ndata.sbd: 007")
    monkeypatch.chdir(tmp_path)
    study = read_study(
        write_study(tmp_path / "studies", "recipe: ../mine.yaml\nset: {data.root: 'a\\b'}")
    )
    from eln_study.config.overrides import parse_assignments

    given_ = parse_assignments(["data.colors=my #1: table.txt"])
    data = expand(study, layer(study.recipe.overrides, study.overrides, given_))[0].settings.data
    assert (data.sbd, data.root, data.colors) == tuple(
        str(tmp_path / p) for p in ("007", "studies/a/b", "my #1: table.txt")
    )


def test_a_crossed_baseline_is_compared_at_the_same_point():
    plan = make_plan(STUDIES / "label_ratios.yaml", "smoke", None, 1)
    assert {t.arm.name: t.arm.versus for t in plan.trials} == {
        f"{arm}, data.labeled={ratio}": None
        if arm == "augmented"
        else f"augmented, data.labeled={ratio}"
        for arm in ("supervised", "augmented", "eln")
        for ratio in ("1/8", "1/4")
    } | {
        "full": None,
    }


@pytest.mark.parametrize("recipe", ["demo", "small", "voc", "cityscapes"])
@pytest.mark.parametrize("path", sorted(STUDIES.glob("*.yaml")), ids=lambda path: path.stem)
def test_shipped_studies_fit_every_recipe(path, recipe):
    study = read_study(path, recipe)
    assert study.search or len(expand(study, layer(study.recipe.overrides, study.overrides))) > 1


def test_the_schema_takes_the_shipped_studies_and_refuses_mistakes():
    validator = jsonschema.Draft202012Validator(study_schema())
    for path in [
        *STUDIES.glob("*.yaml"),
        *ROOT.glob("examples/*.yaml"),
        *ROOT.glob("analysis/*/*.yaml"),
    ]:
        validator.validate(YAML(typ="safe").load(path))
    for wrong in (
        {"space": {"tua": [1]}},
        {"set": {"beta": 2}},
        {"arms": {"a": {"eln": {"alpha": 1}}}},
    ):
        assert not validator.is_valid(wrong)


def test_generated_files_are_current():
    for name, text in generated_files().items():
        assert (ROOT / name).read_text(encoding="utf-8") == text, "run `make docs`"


@given(
    st.lists(st.floats(1e-9, 1e9), min_size=1, max_size=5, unique=True),
    st.text(st.characters(categories=["L", "N", "P", "S"]), min_size=1, max_size=20),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_values_and_names_come_back_as_written(tmp_path_factory, taus, name, encoding):
    path = tmp_path_factory.getbasetemp() / "round_trip.yaml"
    path.write_text(
        f"arms: {{{json.dumps(name, ensure_ascii=False)}: }}\nspace: {{tau: {taus}}}",
        encoding=encoding,
    )
    assert [(arm.group, arm.settings.tau) for arm in arms_of(path)] == [(name, tau) for tau in taus]


WORDS = st.sampled_from(
    [
        "space",
        "arms",
        "set",
        "search",
        "baseline",
        "name",
        "recipe",
        "replicates",
        "tau",
        "eln",
        "alphas",
        "data.root",
        "filter",
        "filter_options",
        "min",
        "max",
        "values",
        "trials",
    ]
)
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5) | WORDS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=3),
)
DAMAGE = st.tuples(
    st.integers(0, 400),
    st.binary(max_size=4) | st.sampled_from([b"&a ", b"*a", b"!!int ", b"? ", codecs.BOM_UTF16]),
)


def damaged(edit):
    whole = (STUDIES / "filters.yaml").read_bytes()
    return whole[: edit[0]] + edit[1] + whole[edit[0] + 1 :]


@given(
    st.dictionaries(WORDS, VALUES, max_size=2).map(lambda tree: json.dumps(tree).encode())
    | DAMAGE.map(damaged)
)
def test_any_file_is_read_or_refused_by_name(tmp_path_factory, content):
    (path := tmp_path_factory.getbasetemp() / "any.yaml").write_bytes(content)
    try:
        assert arms_of(path)
    except InputError as error:
        assert "any.yaml" in str(error)


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("cafÃ©é", "cp1252"),
        ("数据集", "gbk"),
        ("данные", "cp1251"),
        ("a", "utf-16-le"),
        ("a", "utf-32"),
    ],
)
def test_other_encodings_are_refused_not_misread(tmp_path, name, encoding):
    (tmp_path / "s.yaml").write_text(f"replicates: 1\nname: {name}", encoding)
    with pytest.raises(InputError, match=r"s\.yaml: not text in .*Save it as UTF-8"):
        arms_of(tmp_path / "s.yaml")

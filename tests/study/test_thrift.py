"""Nothing is trained again without need, a retraining names its cause, and prices are true."""

import pytest
from driving import Lab, steady
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from support import plain_data, save

from eln_study.config.data_settings import Generated
from eln_study.data.generated import draw
from eln_study.study.tune import worker

ONE = "replicates: 1"


@pytest.fixture(autouse=True)
def report_every_step(monkeypatch):
    monkeypatch.setattr(worker, "_REPORT_SECONDS", 0)
    monkeypatch.setattr(worker, "_WAIT_SECONDS", 0)


def add_image(root, split, name, mask=True):
    image, truth = draw(Generated(size=48), name)
    save(root / "images" / split / f"{name}.png", image)
    if mask:
        save(root / "masks" / split / f"{name}.png", truth)


@pytest.fixture
def files(tmp_path):
    root = plain_data(tmp_path / "data")
    add_image(root, "test", "t0")
    add_image(root, "unlabeled", "u0", mask=False)
    return root, (f"data.root={root}", "data.labeled=1/2")


@pytest.mark.parametrize("change", ["log.every=2", "log.evaluate_every=3", "precision=float32"])
def test_what_changes_no_weight_trains_nothing(tmp_path, change):
    lab = Lab(tmp_path)
    assert lab.run(ONE) == 8
    before = lab.results[0].scores
    assert lab.run(ONE, change) == 0 and lab.results[0].scores == before
    assert lab.results[0].started is None and not lab.notices


@pytest.mark.parametrize("cleaned", [False, True])
@pytest.mark.parametrize("split", ["test", "val"])
def test_another_scored_image_is_scored_and_nothing_trained(tmp_path, files, split, cleaned):
    (root, words), lab, fresh = files, Lab(tmp_path / "a"), Lab(tmp_path / "b")
    lab.run(ONE, *words)
    before = lab.results[0]
    for path in lab.folder.rglob("state.safetensors") if cleaned else ():
        path.unlink()
    add_image(root, split, "another")
    assert lab.price(ONE, *words).most.steps == 0
    assert lab.run(ONE, *words) == 0 and "scored again, not trained again" in lab.said
    fresh.run(ONE, *words)
    assert steady(lab.results[0]) == steady(fresh.results[0]) != steady(before)
    assert lab.trials[0].id != before.id
    assert any("val/miou" in row for row in lab.results[0].rows) == (split == "test")
    for folder in ("images", "masks"):
        (root / folder / split / "another.png").unlink()
    assert lab.run(ONE, *words) == 0 and lab.results[0].scores == before.scores


def test_a_resumed_curve_holds_no_score_of_another_validation_set(tmp_path):
    lab = Lab(tmp_path)
    lab.run(ONE, "steps.pretrain=5", turns=3)
    assert lab.run(ONE, "steps.pretrain=5", "data.generated.val=3") == 7
    assert [row["step"] for row in lab.results[0].rows if "val/miou" in row][:2] == [4, 5]


def test_another_unlabelled_image_retrains_only_what_reads_it(tmp_path, files):
    (root, words), lab = files, Lab(tmp_path / "lab")
    study = f"{ONE}\nspace: {{filter: [supervised, none]}}"
    lab.run(study, *words)
    add_image(root, "unlabeled", "u1", mask=False)
    assert lab.run(study, *words) == 3
    assert lab.notices == [
        "1 stored trial(s) train again from semi. Changed: the unlabelled images."
    ]


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ("tau=0.1", "from semi. Changed: tau (0.5 to 0.1)."),
        ("eln.alpha_scale=2", "from eln. Changed: eln.alpha_scale (1.0 to 2.0)."),
        ("steps.pretrain=4", "after pretrain. Changed: steps.pretrain."),
        ("steps.semi=4", "from semi. Changed: steps.semi (3 to 4)."),
        ("precision=bfloat16", "from pretrain. Changed: the precision (float32 to bfloat16)."),
        ("data.generated.seed=1", "from pretrain. Changed: data.generated.seed (0 to 1), the lab"),
    ],
)
def test_the_plan_names_the_change_that_costs_a_retraining(tmp_path, change, said):
    (lab := Lab(tmp_path, lambda trial: 1)).run(ONE)
    lab.price(ONE, change, "log.every=5")
    assert f"1 stored trial(s) train again {said}" in lab.said


AXES = {
    "steps.pretrain": [0, 1, 3],
    "steps.eln": [0, 1, 2],
    "steps.semi": [1, 2, 3],
    "optim.schedule": ["constant", "poly"],
    "optim.lr": [0.01, 0.02],
    "filter": ["supervised", "none", "eln"],
    "tau": [0.1, 0.5],
    "log.every": [1, 2],
}
spaces = st.lists(st.sampled_from(sorted(AXES)), min_size=1, max_size=2, unique=True).flatmap(
    lambda keys: st.fixed_dictionaries(
        {k: st.lists(st.sampled_from(AXES[k]), min_size=2, max_size=2, unique=True) for k in keys}
    )
)
quick = settings(max_examples=15, suppress_health_check=list(HealthCheck))
CHEAP = ("optim.schedule=constant", "filter=supervised", "eln.aux_decoders=0")


def with_a_past(folder, space, turns, cleaned):
    lab = Lab(folder)
    lab.run(f"{ONE}\nspace: {space}", *CHEAP, turns=turns)
    for path in list(lab.folder.rglob("state.safetensors")) if cleaned else ():
        path.unlink()
    return lab


@quick
@given(spaces, st.sampled_from([0, 4, 9, None]), st.booleans(), spaces, st.integers(1, 3))
def test_the_planned_steps_of_a_grid_are_exact(
    tmp_path_factory, before, turns, cleaned, space, parallel
):
    lab = with_a_past(tmp_path_factory.mktemp("lab"), before, turns, cleaned)
    study = f"{ONE}\nspace: {space}"
    ahead = lab.price(study, *CHEAP)
    assert ahead.sure.steps == ahead.most.steps == lab.run(study, *CHEAP, parallel=parallel)


@settings(quick, max_examples=8)
@given(
    spaces,
    st.booleans(),
    spaces,
    st.sampled_from(["", "pruner: asha", "replicates: 2"]),
    st.sampled_from([0, 12]),
)
def test_the_planned_steps_of_a_search_are_an_upper_bound(
    tmp_path_factory, before, cleaned, space, more, turns
):
    lab = with_a_past(tmp_path_factory.mktemp("lab"), before, 9, cleaned)
    study = f"{ONE}\nspace: {space}\nsearch: {{trials: 2, {more}}}"
    lab.run(study, *CHEAP, turns=turns)
    assert lab.price(study, *CHEAP).most.steps >= lab.run(study, *CHEAP)
    assert lab.price(study, *CHEAP).most.steps == 0


def test_a_search_over_the_rate_is_priced_with_its_pretraining(tmp_path):
    lab, study = (
        Lab(tmp_path),
        f"{ONE}\nsearch: {{trials: 2}}\nspace: {{optim.lr: {{min: 1e-3, max: 2e-3}}}}",
    )
    assert lab.price(study, *CHEAP).most.steps == lab.run(study, *CHEAP) == 4 * 8


def test_a_new_arm_after_cleaning_is_priced_with_the_states_that_it_needs(tmp_path):
    lab = with_a_past(tmp_path, {"tau": [0.5]}, None, cleaned=True)
    assert (
        lab.price(ONE, *CHEAP, "filter=none").sure.steps == lab.run(ONE, *CHEAP, "filter=none") == 8
    )


def test_a_search_that_takes_a_longer_phase_first_stays_within_its_price(tmp_path):
    search = "search: {trials: 2, first: [{steps.semi: 6}, {steps.semi: 3}]}"
    lab, study = Lab(tmp_path), f"{ONE}\n{search}\nspace: {{steps.semi: [3, 6]}}"
    assert (
        lab.price(study, *CHEAP).most.steps == (5 + 6 + 3) + (5 + 3 + 6) >= lab.run(study, *CHEAP)
    )

import shutil

import pytest
from support import ROOT, plain_data, plan_of, settings_of

from eln_study.config.methods import METHODS, Traits
from eln_study.config.settings import PHASES, Settings
from eln_study.errors import InputError
from eln_study.study.keys import corrected_values, settings_read

VIT = "timm/vit_small_patch16_224"


def keys_of(tmp_path, *given):
    return plan_of(tmp_path, "replicates: 1", *given).trials[0].keys


@pytest.mark.parametrize(
    ("both", "change", "shared"),
    [
        *(
            ("", change, 0)
            for change in (
                "seed=1",
                "optim.lr=1e-3",
                "data.labeled=1/2",
                "data.generated.seed=1",
                "steps.pretrain=9",
                "precision=bfloat16",
            )
        ),
        *(
            ("", change, 1)
            for change in (
                "eln.aux_decoders=1",
                "eln.alpha_scale=2",
                "filter=secn",
                "released.eln_logits=true",
                "steps.eln=9",
            )
        ),
        *(
            ("", change, 2)
            for change in (
                "tau=0.1",
                "beta=0.5",
                "steps.semi=9",
                "loss.contra=0",
                "optim.schedule=constant",
            )
        ),
        *(
            ("", change, 3)
            for change in (
                "runtime.checkpoint_every=7",
                "device=cpu",
                "threshold=0.5",
                "eln.alphas=[1,1.1,99]",
                "data.labeled=0.249",
            )
        ),
        ("eln.aux_decoders=0", "eln.alpha_scale=2", 3),
        ("loss.contra=0", "tau=0.1", 3),
        ("filter=supervised", "beta=0.5", 3),
        ("filter=threshold", "eln.aux_decoders=3", 3),
        ("filter=threshold", "threshold=0.5", 2),
        ("filter=threshold", "filter=supervised", 2),
        ("filter=supervised", "augment.perturb_labeled=true", 2),
        ("filter=supervised", "augment.cutmix=1", 3),
        ("filter=supervised augment.perturb_labeled=true", "augment.cutmix=1", 2),
        ("filter=supervised augment.perturb_labeled=true", "augment.grayscale=1", 2),
        ("", "augment.move=1", 2),
        ("", "augment.move_zoom=2", 3),
        ("augment.move=1", "augment.move_zoom=2", 2),
        ("", "augment.labeled=true", 0),
        ("", "loss.dice=1", 0),
        ("", "loss.ohem=9", 2),
        ("", "augment.rescale=[1,2]", 2),
        ("", "momentum=0.5", 3),
        ("filter=freematch", "momentum=0.5", 2),
        ("filter=entropy", "entropy_share=0.5", 2),
    ],
)
def test_phases_are_shared_up_to_the_first_that_reads_a_change(tmp_path, both, change, shared):
    one, other = keys_of(tmp_path, *both.split()), keys_of(tmp_path, *both.split(), change)
    assert [a == b for a, b in zip(one, other, strict=True)] == [n < shared for n in range(3)]


def test_a_new_setting_counts_until_declared_but_not_at_its_default():
    class Later(Settings):
        novelty: int = 1

    traits = Traits(METHODS["eln"])
    for phase in PHASES:
        assert "novelty" in settings_read(Later(novelty=2), phase, traits)
        assert settings_read(Later(), phase, traits) == settings_read(Settings(), phase, traits)


@pytest.mark.parametrize(
    ("given", "corrected"),
    [
        ({}, []),
        ({"model.backbone": "timm/vit_base_patch14_dinov2.lvd142m"}, ["model.backbone"]),
        ({"eln.backbone": "timm/vit_small_patch14_dinov2"}, ["eln.backbone"]),
        ({"model.backbone": "timm/vit_small_patch14_reg4_dinov2"}, []),
        ({"model": {"backbone": VIT, "weights": f"hf://{VIT}.dino@main"}}, ["model.backbone"]),
        ({"model": {"backbone": VIT, "weights": f"hf://{VIT}.augreg_in1k"}}, []),
        ({"model.backbone": f"{VIT}.dino"}, []),
        ({"model.backbone": "timm/tiny_vit_5m_224"}, ["beta"]),
        ({"model": {"backbone": "timm/tiny_vit_5m_224", "frozen": True}}, []),
        ({"model.head": "dpt"}, ["model.head"]),
        *(({"method": name}, ["loss.pseudo"]) for name in ("unimatch", "unimatch_v2", "cps")),
    ],
)
def test_a_correction_changes_only_the_keys_that_it_concerns(given, corrected):
    assert list(corrected_values(settings_of(given))) == corrected


def test_data_counts_by_content_not_by_path(tmp_path):
    one, other = plain_data(tmp_path / "one"), plain_data(tmp_path / "other")
    assert keys_of(tmp_path, f"data.root={one}") == keys_of(tmp_path, f"data.root={other}")
    shutil.copy(other / "masks/train/train6.png", other / "masks/train/train0.png")
    assert keys_of(tmp_path, f"data.root={one}")[0] != keys_of(tmp_path, f"data.root={other}")[0]


def test_an_own_filter_counts_by_source_with_what_it_imports(tmp_path):
    (tmp_path / "mine.py").write_text(
        (ROOT / "examples/my_filters.py").read_text() + "import helper\n"
    )
    found = []
    for value in (1, 2):
        (tmp_path / "helper.py").write_text(f"X = {value}")
        found.append(
            [
                t.keys
                for t in plan_of(
                    tmp_path, "space: {filter: ['mine:Margin', 'mine:Learned']}", replicates=1
                ).trials
            ]
        )
    assert [[a == b for a, b in zip(*pair, strict=True)] for pair in zip(*found, strict=True)] == [
        [True, True, False],
        [True, False, False],
    ]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("class Mine: pass", "not a subclass"),
        ("class Mine(", "SyntaxError"),
        (
            "from eln_study import *\nclass Mine(Filter):\n def select(self, p): return Selection(p.logits > 0)",
            "gave keep",
        ),
    ],
)
def test_a_broken_filter_is_refused_before_training(tmp_path, source, message):
    (tmp_path / "broken.py").write_text(source)
    with pytest.raises(InputError, match=rf"study\.yaml:1: .*{message}"):
        plan_of(tmp_path, "set: {filter: 'broken:Mine'}")


def test_an_own_filter_in_a_package_with_relative_imports(tmp_path):
    (tmp_path / "lab/filters").mkdir(parents=True)
    (tmp_path / "lab/filters/__init__.py").write_text("from .inner import Margin")
    shutil.copy(ROOT / "examples/my_filters.py", tmp_path / "lab/filters/inner.py")
    own = (
        plan_of(tmp_path, "set: {filter: 'lab.filters:Margin'}")
        .trials[0]
        .plugins.by_setting["filter"]
    )
    assert set(own.modules) == {"lab.filters", "lab.filters.inner"}


def test_a_filter_that_follows_a_schedule_does_not_go_on_from_a_shorter_phase(tmp_path):
    def lineages(name):
        given = (f"filter={name}", "optim.schedule=constant")
        return {keys_of(tmp_path, *given, f"steps.semi={n}")[-1].lineage for n in (4, 8)}

    assert (len(lineages("entropy")), len(lineages("threshold"))) == (2, 1)

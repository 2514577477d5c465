"""Change any setting: phases that keep their key must keep their weights."""

import hashlib

import pytest
from driving import TINY
from support import write_study

from eln_study.api import make_plan
from eln_study.config.overrides import setting_fields
from eln_study.config.settings import PHASES
from eln_study.errors import InputError
from eln_study.training.trainer import Trainer

OTHER_VALUES = {
    "seed": 1, "method": "unimatch_v2", "filter": "freematch", "threshold": 0.21, "momentum": 0.1,
    "entropy_share": 0.6, "tau": 0.1, "beta": 0.2, "device": "cpu", "precision": "bfloat16",
    **{f"{n}.{k}": v for n in ("model", "eln") for k, v in {"backbone": "timm/test_resnet", "width": 6, "unet": True, "channels": 6, "low_channels": 3, "rates": [1], "dropout": [0.3, 0.3, 0.3]}.items()},
    "model.head": "light", "model.embedding": 3, "eln.aux_decoders": 1, "eln.alphas": [9, 9, 9],
    "eln.alpha_scale": 99, "eln.slices": True, "eln.cutoff": 0.9, "steps.pretrain": 2, "steps.eln": 2, "steps.semi": 3,
    "batch.labeled": 3, "batch.unlabeled": 3, "optim.name": "sgd", "optim.momentum": 0.1, "optim.lr": 1e-3,
    "optim.backbone_scale": 0.5, "optim.weight_decay": 1, "optim.semi_scale": 2, "optim.schedule": "constant",
    **{f"augment.{k}": 0.9 for k in ("flip", "grayscale", "blur", "move", "move_shift", "cutmix")},
    **{f"augment.{k}": [0.9, 0, 0, 0] for k in ("jitter", "labeled_jitter")},
    **{f"augment.{k}": 3 for k in ("move_zoom", "move_rotation", "labeled_zoom", "labeled_rotation")},
    "augment.jitter_chance": 0.1, "augment.cutmix_area": [0.8, 0.9], "augment.labeled": True, "augment.perturb_labeled": True,
    "augment.flip_pairs": [["rows", "columns"]], "loss.pseudo": 0, "loss.contra": 0, "loss.contra_pixels": 9, "loss.dice": 1,
    "loss.ohem": 9, "augment.rescale": [0.5, 0.7],
    **{f"released.{k}": True for k in ("clean_view", "pooled_contra", "eln_logits", "pseudo_over_kept")},
    "released.reset_student_every": 1, "evaluation.window": 16, "evaluation.overlap": 0.5, "evaluation.background": "none",
    "log.every": 2, "log.evaluate_every": 1, "runtime.checkpoint_every": 1, "runtime.recompute": True,
    "data.labeled": 0.5, "data.size": 24, "data.resize": 24, "data.crop": 20, "data.generated.val": 3,
    "model.frozen": True, "cache.views": 2, "cache.stride": 1, "cache.precision": "bfloat16", "augment.channel_dropout": 0.5,
    "model.maps": 2, "model.map_dropout": 0.5,
    "data.generated.train": 9, "data.generated.size": 24, "data.generated.seed": 1,
}  # fmt: skip
# Files and users' classes count by content, and hardware by what it comes to: see their own tests.
ELSEWHERE = ("data.", "runtime.", "loss.terms.")
BASES = {
    "eln": {},
    "threshold": {"filter": "threshold", "threshold": 0.1, "loss.contra": 0},
    "softmatch": {"filter": "softmatch", "loss.pseudo": 0, "model.head": "linear"},
    "supervised": {"filter": "supervised", "optim.name": "sgd"},
    "augmented": {"filter": "supervised", "augment": {"perturb_labeled": True, "move": 1, "cutmix": 1, "labeled": True}},
    "unimatch": {"method": "unimatch", "filter": "freematch", "model.head": "dpt"},
    "unimatch_v2": {"method": "unimatch_v2", "filter": "secn", "eln.aux_decoders": 0},
    "cached": {"filter": "none", "model": {"frozen": True, "head": "light"}, "data": {"resize": 32, "crop": 32}, "cache": {"enabled": True, "stride": 2, "precision": "float32"}},
    "cps": {"method": "cps", "model.head": "light"},
}  # fmt: skip
SHORT = "steps: {pretrain: 1, eln: 1, semi: 2}\neln: {alphas: [0.01, 0.01, 0.01]}\nlog: {evaluate_every: 9}"


def weights_by_phase(trial, phases):
    trainer, found = Trainer(trial.pinned_settings, trial.catalog, trial.subset), []
    for phase in PHASES[:phases]:
        trainer.begin(phase)
        while not trainer.done:
            trainer.train_step()
        state = sorted(trainer.networks.state_dict().items())
        found.append(hashlib.sha256(b"".join(v.numpy().tobytes() for _, v in state)).hexdigest())
    return found


def test_every_setting_is_tried():
    untried = setting_fields().keys() - OTHER_VALUES.keys()
    assert not [
        k
        for k in untried
        if not (
            k.startswith(ELSEWHERE)
            or k.endswith(("_options", ".weights", "_prefix", "cache.enabled"))
        )
    ]


@pytest.mark.parametrize(
    "base", [pytest.param(b, marks=() if b == "eln" else pytest.mark.slow) for b in BASES]
)
def test_equal_keys_mean_equal_weights(tmp_path, base):
    write_study(tmp_path, TINY, "tiny")
    recipe = write_study(tmp_path, f"extends: tiny.yaml\n{SHORT}", "short")

    def trial_of(change):
        study = write_study(tmp_path, f"replicates: 1\nset: {BASES[base]}")
        return make_plan(study, recipe, change, None).trials[0]

    first, compared = trial_of({}), 0
    expected = weights_by_phase(first, 3)
    for key, value in OTHER_VALUES.items():
        try:
            other = trial_of({key: value})
        except InputError:
            assert (base, key) == ("cps", "filter") or base == "cached"
            continue
        shared = sum(a.phase == b.phase for a, b in zip(first.keys, other.keys, strict=True))
        assert weights_by_phase(other, shared) == expected[:shared], key
        compared += shared
    assert compared > len(OTHER_VALUES)

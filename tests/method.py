"""Holds the training code to the version of the method that phase keys name.

    python tests/method.py                seal: today's code computes what the version stands for
    python tests/method.py --new-method   the mathematics has changed: every stored phase retrains

A few steps of each arm are compared with recorded numbers, to within rounding: batches, losses,
changes of the weights, final scores and sample predictions. A new arm is recorded as it is.
"""

import argparse
import json
import math
import sys
import tempfile
from pathlib import Path

import torch
from support import plain_data

from eln_study import Filter, Loss, Selection
from eln_study.config.overrides import parse_assignments, resolve
from eln_study.config.seeds import Streams
from eln_study.config.settings import Settings
from eln_study.data.ingest.open_data import open_data
from eln_study.data.subsets import choose_subset
from eln_study.training.trainer import Trainer

RECORD = Path(__file__).parent / "fixtures" / "method.json"
NARROW = "{backbone: narrow, width: 8, channels: 8, low_channels: 8, rates: [1, 2]}"
# No recipe, so that changing one is free and changing a default is not. The decay and the
# teacher's pace are exaggerated, so that a change to either shows within two steps.
BASE = (
    *("data.generated={train: 16, val: 4, size: 40}", "data.labeled=1/2", "data.size=32"),
    *("data.crop=[24, 40]", f"model={NARROW}", f"eln={NARROW}", "eln.alphas=[0.1, 100]"),
    *("steps={pretrain: 2, eln: 2, semi: 2}", "batch={labeled: 4, unlabeled: 4}", "log.every=2"),
    *("optim={lr: 1e-3, weight_decay: 20}", "beta=0.5", "device=cpu"),
)
RELEASED = "clean_view: on, reset_student_every: 1, pooled_contra: on, eln_logits: on, pseudo_over_kept: on"
ARMS = {
    "eln": (),
    "secn": ("filter=secn", "eln.slices=true", "loss.contra_pixels=0"),
    "threshold": ("filter=threshold", "threshold=0.1", "optim={schedule: poly, semi_scale: 2}"),
    "oracle": ("filter=oracle", "loss={pseudo: 2, contra: 0.5, contra_pixels: 512}"),
    "released": (f"released={{{RELEASED}}}",),
    "resnet": ("filter=supervised", "model.backbone=resnet18", "steps={pretrain: 1, eln: 0, semi: 0}"),
    "freematch": ("filter=freematch", "augment={move: 0.7, cutmix: 0.7, grayscale: 0.5}"),
    "softmatch": ("filter=softmatch", "loss.dice=1", "released.pooled_contra=on", "evaluation.window=24"),
    "entropy": ("filter=entropy", "augment={labeled: on, perturb_labeled: on, move: 1}"),
    "unet": ("filter=none", "model.unet=on", "data.resize=[32, 40]", "runtime.recompute=on"),
    "wide": ("filter=none", "data.size=136", "data.crop=[72, 136]", "model.rates=[2, 12, 18]", "model.channels=32", "batch={labeled: 2, unlabeled: 2}", "loss.contra_pixels=2500", "data.generated={train: 4, val: 2}"),
    "timm_cnn": ("filter=none", "model.backbone=timm/test_convnext"),
    "timm_vit": ("filter=none", "model.backbone=timm/test_vit", "model.weights=FOLDER/test_vit", "runtime.recompute=on"),
    "pretrained": ("eln.backbone=resnet18", "eln.weights=FOLDER/resnet18", "steps={pretrain: 0, eln: 1, semi: 0}", "eln.aux_decoders=0"),
    "files": ("filter=none", "data.root=FOLDER", "data.size=null", "data.volume=val|train.", "loss.pseudo=0"),
    "resized": ("filter=method:Learned", "data.root=FOLDER", "data.resize=32", "log={every: 3, evaluate_every: 2}", "steps.pretrain=3"),
    "large": ("filter=supervised", "data.size=264", "steps={pretrain: 1, eln: 1, semi: 1}", "data.generated={train: 4, val: 1}"),
    "unimatch": ("method=unimatch", "threshold=0.1", "model.head=light", "optim.name=sgd", "loss.ohem=500"),
    "unimatch_v2": ("method=unimatch_v2", "threshold=0.1", "model.head=dpt", "model.backbone=timm/test_vit"),
    "cps": ("method=cps", "model.head=linear", "loss.terms.distil.class=method:Distil"),
    "frozen": ("filter=none", "model.frozen=on", "model.head=dpt", "augment={channel_dropout: 0.5, perturb_labeled: on}"),
    "cached": ("method=unimatch", "filter=oracle", "model={frozen: on, head: light}", "data={resize: [32, 48], crop: 48}", "cache={enabled: on, stride: 2, precision: float32}", "augment={cutmix: 1, perturb_labeled: on}"),
    "two_maps": ("filter=none", "model={head: light, maps: 2, map_dropout: 0.5}"),
    "cached_plain": ("filter=none", "model={frozen: on, head: linear}", "data={resize: 32, crop: 32}", "cache={enabled: on, stride: 2, precision: float32}", "steps={pretrain: 0, eln: 0, semi: 1}"),
    "term": ("filter=none", "augment.cutmix=1", "loss.terms.distil={class: 'method:Distil', weight: 2}"),
    "labeled": ("filter=none", "loss.terms.align.class=method:Align"),
}  # fmt: skip
# Rounding can flip a ReLU, which moves a gradient further than it moves a loss.
TOLERANCE, GRADIENT_TOLERANCE = 5e-3, 0.1
# It can also flip the label of a few pixels, which moves a score by this share of its range.
SCORE_TOLERANCE = 3e-3


class Learned(Filter):
    def __init__(self, classes):
        super().__init__(classes)
        self.conv = torch.nn.Conv2d(classes, 1, 3, padding=1)

    def select(self, prediction):
        return Selection(prediction.inside, weight=self.conv(prediction.logits)[:, 0].sigmoid())

    def loss(self, prediction, truth):
        return (
            (self.conv(prediction.logits)[:, 0] - (prediction.labels == truth).float())
            .square()
            .mean()
        )


class Distil(Loss):
    """Reads all that a view computes for a user's loss."""

    scheduled = True

    def forward(self, view):
        features = (view.features - view.teacher_features).square().mean(1)
        logits = (view.logits - view.teacher_logits).square().mean()
        return (features * view.at_features(view.keep)).mean() + view.progress * logits


class Align(Loss):
    """Reads the labelled pass, and logs."""

    def forward(self, view):
        gap = view.features.mean((0, 2, 3)) - view.labeled.features.mean((0, 2, 3))
        return self.log("align/gap", gap.square().mean()) + view.labeled.logits.square().mean()


def draws():
    """Other builds of torch have other generators, and so other weights from the start."""
    torch.manual_seed(0)
    return [
        round(x.item(), 3)
        for x in (torch.randn(64).sum(), torch.dropout(torch.arange(64.0), 0.5, True).sum())
    ]


def weighted_mean(values):
    """One number that depends on where each value is, so that a flip or a shift shows."""
    values = torch.as_tensor(values).double().flatten()
    return (values.abs() * torch.arange(len(values)).mul(0.37).sin().square()).mean().item()


def write_inputs(settings):
    """The images and the weights that an arm names."""
    if settings.data.root:
        plain_data(Path(settings.data.root))
    for network in (settings.model, settings.eln):
        if network.weights:
            import timm

            torch.manual_seed(0)
            torch.save(timm.create_model(Path(network.weights).name).state_dict(), network.weights)


def measure(arm, disturb=lambda trainer: None):
    with tempfile.TemporaryDirectory() as folder:
        given = [one.replace("FOLDER", folder) for one in (*BASE, *ARMS[arm])]
        settings = resolve(parse_assignments(given))
        write_inputs(settings)
        return train_and_score(settings, disturb)


def train_and_score(settings, disturb):
    catalog = open_data(settings)
    trainer = Trainer(settings, catalog, choose_subset(catalog, settings.data, Streams(0, 0)))
    # Else a network this young predicts one class everywhere, and contra has nothing to compare.
    for module in trainer.networks.student.modules():
        if isinstance(module, torch.nn.BatchNorm2d):
            module.momentum = 1.0
        elif isinstance(module, torch.nn.Conv2d) and module.bias is not None:
            torch.nn.init.zeros_(module.bias)
    found = {}
    for phase in ("pretrain", "eln", "semi"):
        trainer.begin(phase)
        disturb(trainer)
        before = trainer.networks.state_dict()
        while not trainer.done:
            trainer.train_step()
        for row in trainer.closing_rows() if trainer.step else ():
            found |= {f"{phase} {k}": v for k, v in row.items()}
        for name, values in trainer.batches[0].items():
            found[f"{phase} batch {name}"] = weighted_mean(values)
        squares = {}
        for name, value in trainer.networks.state_dict().items():
            if value.is_floating_point():
                kind = (
                    name.rpartition("/")[2]
                    if ".adamw/" in name
                    else "statistics" * ("running" in name)
                )
                part = f"{phase} {name.partition('/')[0]} {kind or 'weights'}"
                squares[part] = (
                    squares.get(part, 0)
                    + (value - before.get(name, 0)).double().square().sum().item()
                )
        found |= {part: math.sqrt(total) for part, total in squares.items()}
    found |= {f"score {name}": value for name, value in trainer.scores().items()}
    pictures = trainer.pictures()
    for part in {name.rpartition("/")[2] for name in pictures}:
        own = [weighted_mean(pictures[name].copy()) for name in pictures if name.endswith(part)]
        found[f"pictures {part}"] = sum(own) / len(own)
    # One flipped pixel can move a rare class's figure a long way. A recount tests those.
    return {k: v for k, v in found.items() if " pseudo/" not in k and " labels/" not in k}


def is_close(name, found, recorded):
    if " batch " in name and "/map" not in name:
        return math.isclose(found, recorded, rel_tol=1e-4)
    slack = 0
    if "iou" in name or (name.startswith("score") and "dice" in name):
        slack = 100 * SCORE_TOLERANCE
    elif name.startswith(("score", "pictures")) or name.endswith(("accuracy", "kept")):
        slack = SCORE_TOLERANCE
    tolerance = GRADIENT_TOLERANCE if "exp_avg" in name else TOLERANCE
    return math.isclose(found, recorded, rel_tol=tolerance, abs_tol=slack)


def differences(found, recorded):
    pairs = {
        name: (found.get(name, math.nan), recorded.get(name, math.nan)) for name in found | recorded
    }
    return {name: pair for name, pair in pairs.items() if not is_close(name, *pair)}


def seal(new_method):
    from eln_study.study.code_version import PACKAGE, SEAL, Code

    record, code = json.loads(RECORD.read_text()), Code.read()
    if new_method:
        record = {"method": code.hash, "draws": draws(), "arms": {}}
    elif record["draws"] != draws():
        sys.exit("This build of torch draws other random numbers. Seal on x86-64 Linux.")
    for arm in ARMS:
        found = measure(arm)
        if changed := differences(found, record["arms"].setdefault(arm, found)):
            sys.exit(
                f"The mathematics of '{arm}' has changed. If that is meant, add --new-method.\n{changed}"
            )
    record["defaults"] = {
        key: value for key, value in Settings().flat().items() if "data." not in key
    } | record.get("defaults", {})
    RECORD.write_text(json.dumps(record, indent=1) + "\n")
    (PACKAGE / SEAL).write_text(json.dumps({"method": record["method"], "code": code.hash}) + "\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--new-method", action="store_true")
    torch.set_num_threads(1)
    seal(parser.parse_args().new_method)

"""An upgrade keeps stored phases exactly as long as the mathematics stays."""

import ast
import json
import os
import subprocess
import sys

import coverage
import method
import pytest
import torch
from support import ROOT

from eln_study.config.settings import Settings
from eln_study.methods import losses
from eln_study.paths import PACKAGE
from eln_study.study.code_version import Code
from eln_study.training import optimizer

RECORD = json.loads(method.RECORD.read_text())
same_generators = pytest.mark.skipif(
    RECORD["draws"] != method.draws(), reason="this build of torch draws other random numbers"
)


def test_the_training_code_is_sealed():
    assert Code.read().version == RECORD["method"], "run `make seal`"


@same_generators
@pytest.mark.parametrize("arm", method.ARMS)
def test_the_mathematics_is_that_of_the_methods_version(arm):
    assert not method.differences(method.measure(arm), RECORD["arms"][arm])


@same_generators
def test_rounding_is_no_change():
    rng = torch.Generator().manual_seed(0)

    @torch.no_grad()
    def disturb(trainer):
        for parameter in trainer.networks.student.parameters():
            parameter.mul_(1 + 1e-7 * torch.randn(parameter.shape, generator=rng))

    assert not method.differences(method.measure("eln", disturb), RECORD["arms"]["eln"])


@same_generators
@pytest.mark.parametrize("name", ["cross_entropy", "eln_loss", "pseudo_loss", "contra_loss"])
def test_a_loss_that_is_off_by_two_percent_is_a_change(monkeypatch, name):
    plain = getattr(losses, name)
    monkeypatch.setattr(losses, name, lambda *given: 1.02 * plain(*given))
    assert method.differences(method.measure("eln"), RECORD["arms"]["eln"])


@same_generators
def test_another_schedule_is_a_change(monkeypatch):
    monkeypatch.setattr(optimizer, "_POLY_POWER", 1)
    assert method.differences(method.measure("threshold"), RECORD["arms"]["threshold"])


@same_generators
@pytest.mark.parametrize(
    ("arm", "target", "wrong"),
    [
        ("softmatch", "methods.losses.dice_loss", lambda logits, *_: logits.sum() * 0),
        ("freematch", "data.loading.augment._cutmix", lambda images, origin, *_: (images, origin)),
        ("entropy", "data.loading.augment._move", lambda images, origin, *_: (images, origin)),
        ("unet", "training.evaluation.scores_from", lambda _, prefix: {f"{prefix}miou": 0.0}),
        ("files", "counts.fmean", max),
        ("oracle", "training.metrics.auroc", lambda *_: 0.5),
    ],
)
def test_a_fault_in_a_score_or_an_augmentation_is_a_change(monkeypatch, arm, target, wrong):
    monkeypatch.setattr(f"eln_study.{target}", wrong)
    assert method.differences(method.measure(arm), RECORD["arms"][arm])


def test_no_default_has_changed():
    """Keys leave a newer setting out at its default, so that has to keep its meaning."""
    assert RECORD["defaults"].items() <= Settings().flat().items()


MATHEMATICS = ("training", "methods", "models", "data/loading", "data/generated.py")
NO_MATHEMATICS = {
    # Forwarders, hardware, and the ways by which bytes arrive.
    *("trainer.py", "compile.py", "gpus.py", "devices.py"),
    *("feed.py", "verified.py", "hub.py", "checkpoints.py", "torch_tar.py"),
    "random_inputs.py",  # for checks and tests
    *("in_memory", "_fetch", "_keep", "close"),
    # Resuming has its own tests, which hold it to bit-identity.
    *("state_dict", "load_state_dict", "fit", "_as_trained"),
    # DINOv2 is too large for an arm. test_timm.py holds it to a plain computation.
    *("_add_positions", "make_room_for"),
    # Storing a network: tests/study/test_export.py compares it with one that was never stored.
    "state.py",
}
NOT_RUN = {
    # Building a user's class, and finding a file.
    "__init__.py: own: Any = import_class(name, Encoder)",
    "__init__.py: encoder: Encoder = own(inputs, **network.backbone_options)",
    "__init__.py: return encoder",
    "__init__.py: own: Any = import_class(model.head, Head)",
    "__init__.py: head: Head = own(channels, classes, **model.head_options)",
    "__init__.py: return head",
    "pretrained.py: source = hub.published_address(network.backbone) or source",
    "pretrained.py: source = hub.fetch(source, setting, download=not hub.is_pinned(source)).path",
    'timm_model.py: ways.append(_Way(_COARSEST, False, self.model.pretrained_cfg["input_size"][1:]))',
    "pretrained.py: stored = load_file(source)",
    'pretrained.py: faults.append(f"{key} is missing")',
    'pretrained.py: faults.append(f"{key} is {list(stored[key].shape)}, not {list(state[key].shape)}")',
    "timm_model.py: return timm.create_model(name, num_classes=0, in_chans=inputs)",
    # DINOv2 and TinyViT, as above.
    "pretrained.py: encoder.make_room_for(whole.pos_embed)",
    'pretrained.py: size = {"img_size": 14 * math.isqrt(stored["pos_embed"].shape[1])}',
    "timm_model.py: self.model._pos_embed = self._add_positions",
    'timm_model.py: self.register_buffer("plain_positions", torch.tensor(True))',
    "timm_model.py: layer.attention_bias_cache.clear()",
    # Other devices, and ways out that compute nothing.
    "side_effects.py: torch.cuda.manual_seed(seed)",
    "base.py: return selection",
    "base.py: return self  # type: ignore[return-value]",
    "self_training.py: return own",
    "base.py: return self._maps()",
    "diagnostics.py: return {}",
    "source.py: _keep(key, slices)",
    # Mirrored classes, and the labels of a large image: tests/data compares them with a reference.
    "batches.py: facing[mask[:, ::-1] == one], facing[mask[:, ::-1] == other] = other, one",
    "prediction.py: best = logits.new_full(tuple(size), -math.inf)",
    "prediction.py: labels = torch.zeros_like(best, dtype=torch.uint8)",
    "prediction.py: for number, plane in enumerate(logits.split(1, dim=1)):",
    "prediction.py: enlarged = resize(plane, size)[0, 0]",
    "prediction.py: labels.masked_fill_(enlarged > best, number)",
    "prediction.py: torch.maximum(best, enlarged, out=best)",
    "prediction.py: return labels.long()",
}


def lines_of_mathematics(path):
    """The first lines of the statements in functions, but for errors and their handling."""

    def walk(node, inside):
        if (
            isinstance(node, ast.Raise | ast.ExceptHandler)
            or getattr(node, "name", "") in NO_MATHEMATICS
        ):
            return
        if isinstance(node, ast.If) and any(isinstance(one, ast.Raise) for one in node.body):
            return
        if inside and isinstance(node, ast.stmt):
            yield node.lineno
        for child in ast.iter_child_nodes(node):
            yield from walk(child, inside or isinstance(node, ast.FunctionDef))

    return set(walk(ast.parse(path.read_text()), inside=False))


@pytest.mark.slow
def test_the_seal_runs_all_the_mathematics(tmp_path):
    """In a process of its own, in which no cache has the answers yet."""
    data, script = tmp_path / "coverage", tmp_path / "arms.py"
    script.write_text("import method\nfor arm in method.ARMS: method.measure(arm)")
    command = ["-m", "coverage", "run", f"--data-file={data}", f"--include={PACKAGE}/*", script]
    paths = os.pathsep.join([str(ROOT), str(ROOT / "tests")])
    subprocess.run([sys.executable, *command], check=True, env=os.environ | {"PYTHONPATH": paths})
    (measured := coverage.Coverage(data_file=data)).load()
    missed = set()
    for path in PACKAGE.rglob("*.py"):
        if (
            path.relative_to(PACKAGE).as_posix().startswith(MATHEMATICS)
            and path.name not in NO_MATHEMATICS
        ):
            lines = lines_of_mathematics(path) & set(measured.analysis2(str(path))[3])
            missed |= {
                f"{path.name}: {path.read_text().splitlines()[n - 1].strip()}" for n in lines
            }
    assert not missed - NOT_RUN, "\n".join(sorted(missed - NOT_RUN))

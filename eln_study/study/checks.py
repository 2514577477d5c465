"""Checks of a plan: its score, settings unlikely to do what was meant, and arms' ground truth."""

from collections.abc import Iterable, Iterator, Sequence

from eln_study.config.background import is_background
from eln_study.config.seeds import digest
from eln_study.config.value_types import is_reference
from eln_study.config.yaml_file import Node
from eln_study.data.catalog import Catalog
from eln_study.errors import listed, suggest
from eln_study.scores import curve_of, label_scores
from eln_study.study.trial import Trial
from eln_study.workspace.records import split_of

_RATIOS = ("precision", "recall", "f1")
_FILTER_SCORES = ("auroc", "kept", *_RATIOS, *(f"error_{name}" for name in _RATIOS))


def check_metric(metric: Node, trials: Sequence[Trial], *, pruning: bool) -> None:
    name = metric.label()
    by_arm = {trial.arm.name: trial for trial in trials}.values()
    given = {score: None for trial in by_arm for score in scores_of(trial)}
    if name in given:
        if pruning and not curve_of(name):
            raise metric.error(f"{name} is known only at a trial's end. Remove the pruner.")
        return
    hint = suggest(name, given) or f" They give: {', '.join(list(given)[:8])} and more."
    if name.startswith("test_") and not trials[0].catalog.test:
        hint = " The data has no test split."
    elif name.startswith(("filter/", "confidence/", "labels/")) and "filter/kept" not in given:
        hint = " It needs a filter, and masks for the unlabelled images."
    elif name.startswith(("iou/", "dice/")):
        kind = name.partition("/")[0]
        numbers = [score for score in given if score.startswith(f"{kind}/")]
        without = ", without the background" * (kind == "dice")
        hint = f" The validation masks' classes go by number{without}:{listed(numbers)}"
    raise metric.error(f"no trial of this study gives the score '{name}'.{hint}")


def scores_of(trial: Trial) -> list[str]:
    """The final scores that a trial will give."""
    settings, catalog, method = trial.arm.settings, trial.catalog, trial.traits.method
    kinds = {"": True, "test_": catalog.test, "teacher_": method.has_teacher}
    scores = [kind + name for kind, given in kinds.items() if given for name in ("miou", "dice")]
    if method.has_filter:
        if any(position < len(catalog.train) for position in trial.subset.unlabeled):
            scores += [f"{by}/{name}" for by in ("filter", "confidence") for name in _FILTER_SCORES]
            scores += [f"labels/{name}" for name in label_scores(catalog.classes)]
        scores.append("mean/kept")
    if trial.traits.trains_filter:
        decoders = [f"aux{k + 1}" for k in range(settings.eln.aux_decoders)]
        scores += [f"mean/{decoder}/accuracy" for decoder in ("main", *decoders)]
        scores += [f"mean/{decoder}/gate" for decoder in decoders]
    scores += method.scores
    held = [number for number in range(catalog.classes) if number not in catalog.absent["val"]]
    scores += [f"iou/{number}" for number in held]
    return scores + [f"dice/{number}" for number in held if number != trial.background]


def background_notice(metric: str, trial: Trial) -> str | None:
    """Shows the guess, where Dice is judged and no class is called background."""
    name = trial.catalog.class_names[0]
    guessed = trial.arm.settings.evaluation.background is None and trial.background == 0
    if not (metric.endswith("dice") and guessed) or is_background(name):
        return None
    return (
        f"Dice leaves out class 0, '{name}', as the background. If that is wrong, set "
        "evaluation.background to another class, or to none."
    )


_HIGHEST_FINE_TUNING_RATE = {"adamw": 5e-4, "sgd": 5e-2}


def advice(trial: Trial) -> Iterator[str]:
    settings, read = trial.arm.settings, trial.read["semi"]
    reset = settings.released.reset_student_every
    if read.get("released.reset_student_every") and reset >= settings.steps.semi:
        yield (
            "The student is never reset unless released.reset_student_every is below "
            f"steps.semi ({settings.steps.semi}). Shorten the interval, or lengthen the phase."
        )
    rate = settings.optim.lr * settings.optim.backbone_scale
    for name, network in (("model", settings.model), ("eln", settings.eln)):
        if f"{name}.weights" not in read:
            continue
        frozen = name == "model" and settings.model.frozen
        if frozen and not network.weights and not is_reference(network.backbone):
            yield (
                f"{network.backbone} keeps random weights. Set "
                f"{name}.weights to imagenet, a file or hf://OWNER/NAME."
            )
        if network.weights and not frozen and rate > _HIGHEST_FINE_TUNING_RATE[settings.optim.name]:
            yield (
                f"The pretrained {network.backbone} learns at a rate of {rate:g}, which suits "
                "training from scratch and can undo its pretraining. Lower optim.backbone_scale."
            )


Pair = tuple[str, str]
_SHOWN = 4


def truth_of(catalog: Catalog) -> dict[str, str]:
    """A hash of each split's masks and their meaning. Arms may read the images differently."""
    splits = {"val": catalog.val, "test": catalog.test}
    return {
        split: digest(sorted(sample.mask_content for sample in samples))[:8]
        for split, samples in splits.items()
    }


def incomparable_pairs(pairs: Iterable[Pair], trials: Iterable[Trial], metric: str) -> list[Pair]:
    """The pairs of arms whose `metric` is computed against different masks."""
    trials = list(trials)
    catalogs = {trial.data: trial.catalog for trial in trials}
    hashes = {name: truth_of(catalog)[split_of(metric)] for name, catalog in catalogs.items()}
    truth = {trial.arm.name: hashes[trial.data] for trial in trials}
    return [(arm, baseline) for arm, baseline in pairs if truth[arm] != truth[baseline]]


def incomparable_notice(pairs: list[Pair]) -> str:
    shown = ", ".join(f"'{arm}' against '{baseline}'" for arm, baseline in pairs[:_SHOWN])
    more = f" and {len(pairs) - _SHOWN} more" if len(pairs) > _SHOWN else ""
    return (
        f"There will be no verdict on {shown}{more}: their ground truth differs, so their scores "
        "cannot be compared."
    )

"""One arm on one replicate, and how it is made from its settings."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

from eln_study.config.arms import Arm
from eln_study.config.overrides import located
from eln_study.config.phases import Phase
from eln_study.config.seeds import Streams, digest
from eln_study.config.settings import Settings
from eln_study.data.catalog import Catalog, Subset
from eln_study.data.classes import flip_notice, flip_pairs
from eln_study.data.ingest.masks.class_checks import too_thin
from eln_study.data.ingest.open_data import open_data
from eln_study.data.ingest.questions import to_notices
from eln_study.data.ingest.scan import OnScan
from eln_study.data.subsets import choose_subset
from eln_study.errors import InputError
from eln_study.plugins.loader import load_plugins
from eln_study.plugins.plugin import Plugins
from eln_study.plugins.snapshot import FileSnapshot
from eln_study.study import hardware, keys
from eln_study.study.code_version import Code
from eln_study.study.keys import FrozenKeys, ImageHashes, Weights
from eln_study.workspace.records import Role, TrialResult
from eln_study.workspace.store import Key, PhaseStore

_SUBSET_CHOICE = {"labeled", "subset"}
_SCALING = {"size", "resize", "crop"}


@dataclass(eq=False, repr=False)
class Trial(keys.KeyInputs):
    role: Role
    plugins: Plugins
    weights: dict[str, Weights]
    """The pretrained weights that it loads, by network: `model` or `eln`."""
    notices: list[str]
    scope: str = ""
    """Tells apart the points of two searches that happen to agree."""
    pauses_in: tuple[Phase, ...] = ()
    """At each evaluation in these it reports with no lock held, so that it can be stopped."""
    rungs: tuple[int, ...] = ()
    """The steps of `semi` at which a pruner judges it. It is scored there, and reports likewise."""

    def __getstate__(self) -> dict[str, Any]:
        derived = {"keys": self.keys, "frozen": self.frozen}
        return {k: v for k, v in vars(self).items() if k not in ("catalog", "result")} | derived

    @property
    def config(self) -> dict[str, Any]:
        """As Tune shows it: the settings that its study varies, and its replicate."""
        return self.arm.params | {"replicate": self.replicate}

    @cached_property
    def keys(self) -> tuple[Key, ...]:
        """Its phases in the store."""
        return keys.phase_keys(self)

    @cached_property
    def frozen(self) -> FrozenKeys | None:
        return keys.frozen_keys(self)

    @cached_property
    def id(self) -> str:
        """Names its record and its MLflow run."""
        return keys.trial_id(self, self.scope)

    @cached_property
    def result(self) -> TrialResult:
        """The scheduler fills it in."""
        images = {part: name[:8] for part, name in asdict(self.images).items()}
        phases = [str(key) for key in self.keys]
        return TrialResult(self.arm.name, self.replicate, id=self.id, keys=phases, images=images)

    @property
    def pinned_settings(self) -> Settings:
        """For its workers: with the precision and the weights that have been settled."""
        sections = {name: {"weights": weights.source} for name, weights in self.weights.items()}
        encoding = self.read["semi"].get("cache.precision")
        if encoding:
            sections["cache"] = {"precision": encoding}
        return self.arm.settings.changed(precision=self.precision, **sections)

    @property
    def files(self) -> dict[str, str]:
        """The hash of each file that its workers read, the data aside."""
        weights = {one.source: one.identity for one in self.weights.values() if one.is_file}
        return weights | self.plugins.files

    @property
    def hashes(self) -> dict[str, str]:
        """Those of `files`, of weights from the hub, and of the user's modules."""
        weights = {w.source: w.identity for w in self.weights.values() if w.source != w.identity}
        return weights | self.plugins.files | self.plugins.hashes

    @cached_property
    def images_scored(self) -> int:
        """After its last step: by the student, and by any teacher and filter."""
        catalog, method = self.catalog, self.traits.method
        images = len(catalog.val) * (2 if method.has_teacher else 1) + len(catalog.test)
        if method.has_filter:
            images += sum(position < len(catalog.train) for position in self.subset.unlabeled)
        return images

    def step_cost(self, phase: Phase) -> float:
        """Roughly, in pretraining steps. It orders the trials and scales the time left."""
        settings, cost = self.arm.settings, 1.0
        if phase != "pretrain" and self.traits.trains_filter:
            cost += 0.8 + 0.7 * settings.eln.aux_decoders
        if phase == "semi" and not settings.supervised:
            cost += 0.6 + 1.3 * (max(1, self.traits.method.views) + settings.released.clean_view)
        return cost


class TrialBuilder:
    """Makes trials from arms. It reads the code, each data set and each user's file only once."""

    def __init__(
        self,
        on_scan: OnScan | None = None,
        auto_precision: Callable[[Settings], str] = lambda _: hardware.on_this_machine(),
        store: PhaseStore | None = None,
        debugging: bool = False,
    ) -> None:
        """While `debugging`, a user's class is checked in silence, and may fail."""
        self._store, self._debugging = store, debugging
        self.code, self._snapshot = Code.read(), FileSnapshot()
        self._on_scan, self._auto_precision = on_scan, auto_precision

    def build(self, arm: Arm, replicate: int, role: Role = "grid", scope: str = "") -> Trial:
        settings, snapshot = arm.settings, self._snapshot
        with located(arm.overrides):
            name, catalog, subset = self.data(settings, replicate)
            _check_unlabeled(settings, catalog, subset)
            images = snapshot.once(f"images {id(subset)}", lambda: ImageHashes.of(catalog, subset))
            plugins, traits, said = load_plugins(
                settings, arm.overrides, catalog.classes, snapshot, self._debugging
            )
            precision = self._precision(settings)
            settled = {"precision": precision}
            if settings.cache.enabled:
                settled["cache.precision"] = hardware.of_encoding(settings, precision)
            said = [*said, *to_notices(too_thin(catalog, settings.data), settings.data)]
            said += flip_notice(settings.augment, catalog.class_names)
            pairs = flip_pairs(settings.augment, catalog.class_names)
            settled |= {"augment.flip_pairs": str(pairs)} if pairs else {}
            read, weights = keys.phase_inputs(settings, settled, traits, plugins, snapshot)
            trial = Trial(
                arm=arm,
                replicate=replicate,
                role=role,
                code=self.code.version,
                precision=precision,
                data=name,
                catalog=catalog,
                subset=subset,
                images=images,
                plugins=plugins,
                traits=traits,
                read=read,
                weights=weights,
                notices=[*catalog.notices, *subset.notices, *said],
                scope=scope,
            )
            _ = trial.keys  # an unknown background class shows here, with its line
        return _as_stored(trial, self._store) if plugins and self._store else trial

    def data(self, settings: Settings, replicate: int) -> tuple[str, Catalog, Subset]:
        data, streams, once = settings.data, Streams(settings.seed, replicate), self._snapshot.once
        name = digest(settings.seed, data.model_dump(exclude=_SUBSET_CHOICE | _SCALING))
        catalog = once(name, lambda: open_data(settings, self._on_scan))
        choice = digest(name, data.model_dump(include=_SUBSET_CHOICE), replicate)
        return name, catalog, once(choice, lambda: choose_subset(catalog, data, streams))

    def _precision(self, settings: Settings) -> str:
        if settings.precision != "auto":
            return settings.precision
        if hardware.wants_cpu(settings):
            return "float32"
        asked = f"precision on {settings.device} {settings.runtime.gpus}"
        return self._snapshot.once(asked, lambda: self._auto_precision(settings))


def _as_stored(trial: Trial, store: PhaseStore) -> Trial:
    """The trial, under the keys that 0.2.0 gave its first classes if more is stored under those."""
    candidates = [trial]
    for setting, plugin in trial.plugins.by_setting.items():
        read = {phase: dict(values) for phase, values in candidates[-1].read.items()}
        for values in read.values():
            if setting in values:
                values[setting] = [values[setting][0], plugin.text_version]
        candidates.append(replace(trial, read=read))
    return max(candidates, key=lambda one: sum(bool(store.trained(key)) for key in one.keys))


def lacks_hidden_masks(catalog: Catalog, subset: Subset) -> bool:
    return any(position >= len(catalog.train) for position in subset.unlabeled)


def _check_unlabeled(settings: Settings, catalog: Catalog, subset: Subset) -> None:
    if settings.supervised:
        return
    if not subset.unlabeled:
        raise InputError(
            "self-training needs unlabelled images, but every image is labelled. "
            "Lower data.labeled, add images/unlabeled, or use the filter 'supervised'.",
            "data.labeled",
            "data.labeled_list",
        )
    if settings.filter == "oracle" and lacks_hidden_masks(catalog, subset):
        raise InputError(
            "the oracle reads the masks of the unlabelled images, and some have none. Remove that "
            "arm, or leave those images out with data.unlabeled_list.",
            "filter",
        )

"""The checks that reach outside the study files. A run and a dry run both make them."""

import functools
import os
from collections.abc import Callable, Iterable, Sequence

from eln_study.config.network_settings import TIMM
from eln_study.config.overrides import located
from eln_study.errors import InputError, redact
from eln_study.study.hardware import Node, this_machine, wants_cpu
from eln_study.study.options import RunOptions
from eln_study.study.plan import Plan
from eln_study.study.resources import share_for
from eln_study.study.scheduler import Observer
from eln_study.study.trial import Trial
from eln_study.study.tune.cluster import check_address, cluster_nodes, is_running
from eln_study.workspace import mlflow_sqlite
from eln_study.workspace.mlflow_client import Connection, is_served, reach, say_if_ignored
from eln_study.workspace.storage import Storage, can_write

Notify = Callable[[str], None]


def preflight(plans: Sequence[Plan], options: RunOptions, observer: Observer) -> None:
    """Raise `InputError` for what would stop a run. A dry run writes nothing.

    A dry run also checks what a run finds out by opening MLflow, taking its locks and joining Ray.
    """
    notify = functools.partial(observer.notice, plans[0].study.name)
    store, dry = options.store, options.dry_run
    if not (
        can_write(options.workspace.runs) if options.tracking_uri else options.workspace.writable
    ):
        raise InputError(f"--workspace: cannot write to {options.workspace.root}.")
    if options.address:
        check_address(options.address)
    if options.storage:
        _check_storage(store.storage, dry=dry)
    for plan in plans:
        _check_weights(trial for trial in plan.probes if store.trained(trial.keys[-1]) is None)
    _check_resources(plans, options, observer)
    if not options.tracking_uri:
        say_if_ignored(options.workspace, notify)
    if dry:
        _check_mlflow(options, notify)
        for plan in plans:
            if options.workspace.is_running(plan.study.name):
                text = "The study is running now. A second run of it would be refused."
                observer.notice(plan.study.name, text)


def _check_storage(storage: Storage, *, dry: bool) -> None:
    try:
        if dry:
            storage.check_writable()
        else:
            storage.write("README.txt", b"The phase store of eln-study.\n")
    except OSError as error:
        raise InputError(f"--storage: cannot write to {storage}: {redact(error)}") from None


def _check_resources(plans: Sequence[Plan], options: RunOptions, observer: Observer) -> None:
    joined = bool(options.address) or is_running()
    try_gpus = not all(wants_cpu(plan.settings) for plan in plans)
    nodes: list[Node] = []  # a cluster may grow, so only GPUs that fail can stop a study there
    if not joined:
        nodes = [this_machine(try_gpus=try_gpus)]
        if (address := os.environ.get("RAY_ADDRESS", "local")) not in ("", "local"):
            observer.notice(
                plans[0].study.name,
                f"RAY_ADDRESS is ignored, and the study runs on this machine. To use "
                f"{redact(address)}, give it as --address.",
            )
    elif options.dry_run and try_gpus:
        nodes = cluster_nodes(options.address)
    for plan in plans:
        share = share_for(plan, nodes, options.parallel, joined=joined)
        if options.dry_run and share.notice:
            observer.notice(plan.study.name, share.notice)


def _check_mlflow(options: RunOptions, notify: Notify) -> None:
    if not options.tracking_uri:
        mlflow_sqlite.check_readable(options.workspace.database)
    elif is_served(options.tracking_uri):
        Connection(options.workspace, options.tracking_uri, notify=notify)
    else:
        reach(options.tracking_uri)  # MLflow would create its tables on connecting


def _check_weights(trials: Iterable[Trial]) -> None:
    """Build each pretrained or timm encoder once, so that no trial finds out by failing."""
    seen = set()
    for trial in trials:
        for name in ("model", "eln"):
            setting, network = f"{name}.weights", getattr(trial.pinned_settings, name)
            unsure = network.weights or network.backbone.startswith(TIMM)
            choice = (name, network.backbone, network.weights, str(network.backbone_options))
            if unsure and choice not in seen and setting in trial.read["eln"]:
                from eln_study.methods.filters.paper import input_channels
                from eln_study.models.encoders import build_encoder
                from eln_study.models.pretrained import load_pretrained

                seen.add(choice)
                inputs = 3 if name == "model" else input_channels(trial.catalog.classes)
                with located(trial.arm.overrides), trial.plugins.installed():
                    load_pretrained(build_encoder(network, inputs), network, setting)

"""The checks that reach outside the study files. A run and a dry run both make them."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping

from eln_study.errors import InputError, redact
from eln_study.study.hardware import Node, this_machine, wants_cpu
from eln_study.study.plan import Plan
from eln_study.study.resources import check_weights
from eln_study.study.running.sizing import share_for
from eln_study.study.tune.cluster import check_address, cluster_nodes, is_running
from eln_study.study.where import Where
from eln_study.workspace import mlflow_sqlite
from eln_study.workspace.mlflow_client import Connection, is_served, reach, say_if_ignored
from eln_study.workspace.storage import Storage, can_write

Notify = Callable[[str], None]


def preflight(plans: Mapping[Plan, Notify], where: Where, *, dry: bool = False) -> None:
    """Raise `InputError` for what would stop a run. With `dry`, nothing is written.

    A dry run also checks what a run finds out by opening MLflow, taking its locks and joining Ray.
    """
    notify, store = next(iter(plans.values())), where.store()
    if not (can_write(where.workspace.runs) if where.tracking_uri else where.workspace.writable):
        raise InputError(f"--workspace: cannot write to {where.workspace.root}.")
    if where.address:
        check_address(where.address)
    if where.storage:
        _check_storage(store.storage, dry=dry)
    for plan in plans:
        check_weights(trial for trial in plan.probes if store.trained(trial.keys[-1]) is None)
    _check_resources(plans, where, dry=dry)
    if dry:
        _check_mlflow(where, notify)
        for plan, own_notify in plans.items():
            if where.workspace.is_running(plan.study.name):
                own_notify("The study is running now. A second run of it would be refused.")


def _check_storage(storage: Storage, *, dry: bool) -> None:
    try:
        if dry:
            storage.check_writable()
        else:
            storage.write("README.txt", b"The phase store of eln-study.\n")
    except OSError as error:
        raise InputError(f"--storage: cannot write to {storage}: {redact(error)}") from None


def _check_resources(plans: Mapping[Plan, Notify], where: Where, *, dry: bool) -> None:
    joined = bool(where.address) or is_running()
    try_gpus = not all(wants_cpu(plan.settings) for plan in plans)
    nodes: list[Node] = []  # a cluster may grow, so only GPUs that fail can stop a study there
    if not joined:
        nodes = [this_machine(try_gpus=try_gpus)]
        if (address := os.environ.get("RAY_ADDRESS", "local")) not in ("", "local"):
            next(iter(plans.values()))(
                f"RAY_ADDRESS is ignored, and the study runs on this machine. To use "
                f"{redact(address)}, give it as --address."
            )
    elif dry and try_gpus:
        nodes = cluster_nodes(where.address)
    for plan, notify in plans.items():
        share = share_for(plan, nodes, where.parallel, joined=joined)
        if dry and share.notice:
            notify(share.notice)


def _check_mlflow(where: Where, notify: Notify) -> None:
    if not where.tracking_uri:
        say_if_ignored(where.workspace, notify)
        mlflow_sqlite.check_readable(where.workspace.database)
    elif is_served(where.tracking_uri):
        Connection(where.workspace, where.tracking_uri, notify=notify)
    else:
        reach(where.tracking_uri)  # MLflow would create its tables on connecting

"""What one study holds of the disk, and its removal.

Records go after what they point to, so an interrupted removal is finished by running it again.
"""

from __future__ import annotations

import re
import shutil
from collections import defaultdict
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

from eln_study.errors import InputError, suggest
from eln_study.workspace import mlflow_sqlite
from eln_study.workspace.mlflow_client import DEFAULT_EXPERIMENT_ID, TAG_KIND, Connection
from eln_study.workspace.mlflow_records import MlflowRecords
from eln_study.workspace.record_folder import RecordFolder
from eln_study.workspace.records import PlanRecord
from eln_study.workspace.store import Key, PhaseStore
from eln_study.workspace.store_users import Claims, claims_outside, removal_lock
from eln_study.workspace.workspace import disk_use, slug, sqlite_uri

if TYPE_CHECKING:
    from mlflow.entities import Experiment


class Removal:
    """A study that is deleted in MLflow counts like any other, since it can be restored."""

    def __init__(self, connection: Connection, store: PhaseStore, study: str) -> None:
        self.connection, self.store, self.study = connection, store, study
        self.workspace = workspace = connection.workspace
        self.claims = Claims(store.storage, workspace, study)
        self._experiments = connection.experiments(deleted_too=True)
        self.plans: dict[str, list[PlanRecord]] = defaultdict(list)
        """Every revision of every study, by its name."""
        for plan in RecordFolder(workspace).plans():
            self.plans[plan.study].append(plan)
        self._add_plans(MlflowRecords(connection, deleted_too=True))
        self.experiment = connection.experiment(study) if study in self.plans else None
        own = {key for plan in self.plans.get(study, ()) for key in plan.keys}
        users = self._other_users()
        sizes = {key: sum(files.values()) for key, files in store.files().items() if key in own}
        self.phases = {key: size for key, size in sizes.items() if key not in users}
        self.shared = {key: size for key, size in sizes.items() if key in users}
        self.sharers = sorted({name for key in self.shared for name in users[key]})

    @property
    def folders(self) -> dict[Path, int]:
        """Its artifacts in the workspace, then its reports and records, with their sizes."""
        workspace, own = self.workspace, self.experiment
        # An experiment that is renamed keeps its folder, which a new one may then share.
        taken = {
            one.artifact_location
            for one in self._experiments
            if not own or one.experiment_id != own.experiment_id
        }
        # With another MLflow, a folder of the study's name may still be that of mlflow.db.
        by_name = self.connection.local or not workspace.database.exists()
        found = []
        for folder in sorted(workspace.artifacts.glob("*")):
            shared = folder.as_uri() in taken
            if own and own.artifact_location == folder.as_uri():
                found += [folder / run for run in self._run_ids(own)] if shared else [folder]
            elif by_name and folder.name == slug(self.study) and not shared:
                found.append(folder)
        found += [workspace.study_folder(self.study), workspace.records_folder(self.study)]
        return {path: disk_use(path) for path in found if path.is_dir()}

    @property
    def searches(self) -> list[str]:
        """Its studies in Optuna's database."""
        if not (self.workspace.root / "optuna.db").is_file():
            return []
        import optuna

        form = re.compile(rf"{re.escape(self.study)}-([0-9a-f]{{8}}){{1,2}}")
        with self.workspace.setting_up():
            return list(filter(form.fullmatch, optuna.get_all_study_names(self._optuna)))

    def check(self, *, store_named: bool) -> None:
        study, claimed = self.study, self.claims.exist()
        # An interrupted removal may leave only these. The name of another study's folder finds its.
        remains = (claimed or self.folders) and study not in map(slug, self.plans)
        if study not in self.plans and not remains:
            names = sorted(self.plans)
            hint = suggest(study, names) or f" Stored: {', '.join(names) or 'none'}."
            raise InputError(f"no study is called '{study}'.{hint}")
        if self.plans.get(study) and not (store_named or claimed or self.phases or self.shared):
            raise InputError(
                f"{self.store.storage} holds no phase of '{study}'. Give the --storage that it ran "
                "with. If it has no phases anywhere, give this folder as --storage."
            )

    def remove_phases(self) -> list[str]:
        """Returns those that a worker holds, which stay. So do those that were claimed since."""
        with suppress(OSError):  # on a full disk, freeing space comes first
            for plan in self.plans.get(self.study, ()):
                self.claims.add(plan)  # so that the store is known for the right one, even if empty
        held = []
        with removal_lock(self.store.storage):
            users = self._other_users()
            self.phases = {key: size for key, size in self.phases.items() if key not in users}
            for key in self.phases:
                if not (lock := self.store.lock(Key.parse(key))).try_acquire():
                    held.append(key)
                    continue
                try:
                    self.store.remove(Key.parse(key))
                finally:
                    lock.release()
        return held

    def remove_records(self) -> None:
        folders = self.folders
        # The databases need some room to delete rows, and the phases may all have been shared.
        report = self.workspace.study_folder(self.study)
        records = self.workspace.records_folder(self.study)
        bulky = [report / name for name in ("figures", "tables", "revisions")]
        for folder in (*bulky, records / "logs", records / "trials"):
            if folder.is_dir():
                shutil.rmtree(folder)
        (report / "report.html").unlink(missing_ok=True)
        if searches := self.searches:
            import optuna

            for name in searches:
                optuna.delete_study(study_name=name, storage=self._optuna)
            mlflow_sqlite.shrink(self.workspace.root / "optuna.db")
        if self.experiment and self.experiment.experiment_id == DEFAULT_EXPERIMENT_ID:
            self._remove_runs(self.experiment)
        elif self.experiment:
            self._remove_experiment(self.experiment)
        for folder in folders:
            shutil.rmtree(folder)
        self.claims.withdraw()

    def _remove_experiment(self, experiment: Experiment) -> None:
        client = self.connection.client
        if experiment.lifecycle_stage != "deleted":
            client.delete_experiment(experiment.experiment_id)
        if not self.connection.served:
            # The public way, `mlflow gc`, would also purge the deleted runs of other experiments.
            store = client._tracking_client.store
            for run_id in self._run_ids(experiment, kind="trial"):
                store._hard_delete_run(run_id)
            store._hard_delete_experiment(experiment.experiment_id)
        if self.connection.local:
            mlflow_sqlite.shrink(self.workspace.database)

    def _remove_runs(self, experiment: Experiment) -> None:
        """Only the study's own, of an experiment that other programs log to as well."""
        client = self.connection.client
        for run_id in self._run_ids(experiment, "trial") + self._run_ids(experiment, "report"):
            if self.connection.served:
                client.delete_run(run_id)
            else:
                client._tracking_client.store._hard_delete_run(run_id)

    def _run_ids(self, experiment: Experiment, kind: str = "") -> list[str]:
        where = kind and f"tags.`{TAG_KIND}` = '{kind}'"
        runs = self.connection.runs(experiment.experiment_id, where, deleted_too=True)
        return [run.info.run_id for run in runs]

    def _add_plans(self, logged: MlflowRecords) -> None:
        for name in logged.studies():
            copies = {plan.revision for plan in self.plans[name]}
            for revision in logged.revisions(name):
                try:
                    self.plans[name].append(logged.plan(name, revision))
                except InputError as error:
                    if revision not in copies and name != self.study:
                        raise InputError(
                            f"cannot tell which phases '{name}' uses, so nothing is removed: "
                            f"{error}"
                        ) from None

    def _other_users(self) -> dict[str, set[str]]:
        users = defaultdict(set)
        for plan in chain(RecordFolder(self.workspace).plans(), *self.plans.values()):
            for key in plan.keys if plan.study != self.study else ():
                users[key].add(f"'{plan.study}'")
        for claim in claims_outside(self.store.storage, self.workspace, self.study):
            place = "" if claim.workspace == str(self.workspace.root) else f" in {claim.workspace}"
            for key in claim.keys:
                users[key].add(f"'{claim.study}'{place}")
        return users

    @property
    def _optuna(self) -> str:
        return sqlite_uri(self.workspace.root / "optuna.db")

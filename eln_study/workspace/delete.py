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
from eln_study.workspace.mlflow_client import TAG_KIND, Connection, made_by_us
from eln_study.workspace.mlflow_records import MlflowRecords
from eln_study.workspace.record_folder import RecordFolder
from eln_study.workspace.records import PlanRecord
from eln_study.workspace.report_folder import ReportFolder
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
        self.plans: dict[str, list[PlanRecord]] = defaultdict(list)
        """Every revision of every study, by its name."""
        for plan in RecordFolder(workspace).plans():
            self.plans[plan.study].append(plan)
        self._add_plans(MlflowRecords(connection, deleted_too=True))
        self.experiment = connection.experiment(study) if study in self.plans else None
        self.runs = self._own_runs(self.experiment) if self.experiment else []
        """The ids of those that we wrote, with the report's last."""
        self._reports = ReportFolder(workspace.study_folder(study)).with_parts()
        own = {key for plan in self.plans.get(study, ()) for key in plan.keys}
        users = self._other_users()
        sizes = {key: sum(files.values()) for key, files in store.files().items() if key in own}
        self.phases = {key: size for key, size in sizes.items() if key not in users}
        self.shared = {key: size for key, size in sizes.items() if key in users}
        self.sharers = sorted({name for key in self.shared for name in users[key]})

    @property
    def folders(self) -> dict[Path, int]:
        """Where it has artifacts, reports and records, with the size of what we wrote there."""
        sizes: dict[Path, int] = defaultdict(int)
        for folder in self._artifacts():
            sizes[folder.parent] += disk_use(folder)
        for report in self._reports:
            sizes[self._reports[-1].folder] += sum(map(len, report.read().values()))
        records = self.workspace.records_folder(self.study)
        return {path: size for path, size in (sizes | {records: disk_use(records)}).items() if size}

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
        remains = claimed or RecordFolder(self.workspace).revisions(study)
        if study not in self.plans and (not remains or study in map(slug, self.plans)):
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
        # The databases need some room to delete rows, and the phases may all have been shared.
        for report in self._reports:
            report.remove()
        records = self.workspace.records_folder(self.study)
        for folder in (*self._artifacts(), records / "logs", records / "trials"):
            if folder.is_dir():
                shutil.rmtree(folder)
                with suppress(OSError):
                    folder.parent.rmdir()  # if that was the last in it
        if searches := self.searches:
            import optuna

            for name in searches:
                optuna.delete_study(study_name=name, storage=self._optuna)
            mlflow_sqlite.shrink(self.workspace.root / "optuna.db")
        if self.experiment:
            self._remove_from_mlflow(self.experiment)
        if records.is_dir():
            shutil.rmtree(records)
        self.claims.withdraw()

    def _remove_from_mlflow(self, experiment: Experiment) -> None:
        """The experiment goes too, if we made it and it holds nothing else."""
        connection, number = self.connection, experiment.experiment_id
        client, active = connection.client, experiment.lifecycle_stage != "deleted"
        whole = made_by_us(experiment) and not self._holds_more(number)
        if whole and active:
            client.delete_experiment(number)
        if not connection.served:
            # The public way, `mlflow gc`, would also purge the deleted runs of other experiments.
            store = client._tracking_client.store
            for run_id in self.runs:
                store._hard_delete_run(run_id)
            if whole:
                store._hard_delete_experiment(number)
        elif active and not whole:
            for run_id in self.runs:
                client.delete_run(run_id)
        if connection.local:
            mlflow_sqlite.shrink(self.workspace.database)

    def _holds_more(self, number: str) -> bool:
        from mlflow.exceptions import MlflowException

        client = self.connection.client
        with suppress(MlflowException):  # a server before MLflow 3 has neither
            traces = client.search_traces(locations=[number], include_spans=False)
            if traces or client.search_logged_models([number]):
                return True
        return len(self.connection.runs(number, deleted_too=True)) > len(self.runs)

    def _own_runs(self, experiment: Experiment) -> list[str]:
        runs = self.connection.runs(experiment.experiment_id, deleted_too=True)
        kinds = {run.info.run_id: run.data.tags.get(TAG_KIND) for run in runs}
        return [run for kind in ("trial", "report") for run in kinds if kinds[run] == kind]

    def _artifacts(self) -> list[Path]:
        """Its runs' folders in the workspace, also those of an mlflow.db that is gone."""
        workspace, connection = self.workspace, self.connection
        place = self.experiment and self.experiment.artifact_location
        there = (path for path in workspace.artifacts.glob("*/*") if path.parent.as_uri() == place)
        found = {path for path in there if path.name in self.runs}
        if connection.local or not workspace.database.exists():
            for name in ("plans", "counts.safetensors"):
                paths = workspace.artifacts.glob(f"{slug(self.study)}/*/artifacts/{name}")
                runs = {path.parents[1] for path in paths} - found
                found |= {run for run in runs if not connection.has_run(run.name)}
        return sorted(found)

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

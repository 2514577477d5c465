"""The files that a study's folder keeps its results in. They are data: reading runs no code."""

import io
import json
import zipfile
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from eln_study.errors import InputError, headline
from eln_study.report.results import Results
from eln_study.workspace.own_files import checksum
from eln_study.workspace.record_folder import Rerun
from eln_study.workspace.records import OUTCOME, Arrays, PlanRecord, TrialResult
from eln_study.workspace.report_folder import RECORD, ReportFolder

FORMAT = 1
COUNTS, PICTURES = "counts.npz", "pictures.npz"
_KEEP_NAN = ConfigDict(ser_json_inf_nan="strings")


@dataclass
class _TrialWithCurves(TrialResult):
    curves: dict[str, dict[int, float]] = field(default_factory=dict)


class FolderRecord(BaseModel):
    model_config = _KEEP_NAN

    format: int
    test: bool
    test_asked: str
    files: dict[str, str]
    """The SHA-256 of the arrays, and of the files for a rerun."""
    rerun: Rerun | None
    plan: PlanRecord
    trials: list[_TrialWithCurves]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        plan = self.plan
        named = {t.arm for t in plan.trials} | {arm for pair in plan.pairs for arm in pair}
        if unknown := named - {arm.name for arm in plan.arms}:
            raise ValueError(f"the arm '{min(unknown)}' is not in its plan")
        planned = [(trial.arm, trial.replicate) for trial in plan.trials]
        if planned != [(trial.arm, trial.replicate) for trial in self.trials]:
            raise ValueError("its trials are not those of its plan")
        return self

    def as_bytes(self) -> bytes:
        twice = {
            "plan": {"trials": {"__all__": set(OUTCOME)}},
            "trials": {"__all__": {"id", "keys", "images"}},
        }
        return self.model_dump_json(indent=1, exclude=twice).encode()  # type: ignore[arg-type]


def result_files(
    results: Results, others: Mapping[str, bytes], rerun: Rerun | None
) -> dict[str, bytes]:
    """For `redacted` results. `others` are only listed."""
    compared = set(results.compared)
    counts = (t.read("counts") if t.scores and t.arm in compared else {} for t in results.trials)
    pictures = (results.pictures(arm) if arm in compared else {} for arm in results.arms)
    files = {COUNTS: _pack(counts), PICTURES: _pack(pictures)}
    record = FolderRecord(
        format=FORMAT,
        test=results.test,
        test_asked=results.test_asked,
        files={name: checksum(content) for name, content in {**others, **files}.items()},
        rerun=rerun,
        plan=results.plan,
        trials=list(map(_with_curves, results.trials)),
    )
    return files | {RECORD: record.as_bytes()}


def read_record(folder: Path) -> FolderRecord:
    path = folder / RECORD
    try:
        content = path.read_bytes()
        if (version := json.loads(content)["format"]) > FORMAT:
            raise InputError(
                f"{path} has format {version}, and this eln-study reads up to {FORMAT}. "
                "Upgrade eln-study."
            )
        record, own = FolderRecord.model_validate_json(content), ReportFolder(folder)
        if not own.listing.exists() or RECORD in own.read():
            return record
        cause = f"it is not as {own.listing} lists it"
    except ValidationError as error:
        problem = error.errors()[0]
        cause = f"{'.'.join(map(str, problem['loc']))} {problem['msg']}".strip()
    except (OSError, ValueError, LookupError, TypeError, RecursionError) as error:
        cause = headline(repr(error))
    raise InputError(f"{path} cannot be read as a study's results ({cause}). Copy it again.")


def read_folder(folder: Path) -> Results:
    """The pictures may have been removed, since they show the data. The counts are needed."""
    record = read_record(folder)
    counts = _unpack(folder, COUNTS, record)
    pictures = _unpack(folder, PICTURES, record) if (folder / PICTURES).exists() else {}
    by_arm = {arm.name: pictures.get(n, {}) for n, arm in enumerate(record.plan.arms)}
    for number, (trial, stored) in enumerate(zip(record.plan.trials, record.trials, strict=True)):
        curves = {name: np.array(list(one.items())) for name, one in stored.curves.items()}
        arrays = {"curves": curves, "counts": counts.get(number, {}), "pictures": by_arm[trial.arm]}
        vars(trial).update({name: getattr(stored, name) for name in OUTCOME}, read=arrays.get)
    return Results(record.plan, test=record.test, test_asked=record.test_asked, read_from=folder)


def _with_curves(trial: TrialResult) -> _TrialWithCurves:
    arrays = sorted(trial.read("curves").items())
    curves = {name: {int(step): value for step, value in one.tolist()} for name, one in arrays}
    return _TrialWithCurves(**vars(trial), curves=curves)


def _pack(groups: Iterable[Arrays]) -> bytes:
    """As `POSITION/NAME`, by the position of a trial or an arm."""
    arrays: dict[str, Any] = {
        f"{n}/{name}": group[name] for n, group in enumerate(groups) for name in sorted(group)
    }
    np.savez_compressed(packed := io.BytesIO(), **arrays)
    return packed.getvalue()


def _unpack(folder: Path, name: str, record: FolderRecord) -> dict[int, dict[str, Any]]:
    path = folder / name
    if not path.is_file():
        raise InputError(f"{path} is missing. Copy the study's whole folder.")
    if checksum(content := path.read_bytes()) != record.files.get(name):
        raise InputError(f"{path} is damaged, or is not the one of {RECORD}. Copy both again.")
    groups: dict[int, dict[str, Any]] = defaultdict(dict)
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
            for key in arrays:
                position, _, part = key.partition("/")
                groups[int(position)][part] = arrays[key]
    except (OSError, ValueError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} cannot be read ({headline(error)}).") from None
    return dict(groups)

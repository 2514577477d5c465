"""The files that a study's folder keeps its results in. They are data: reading runs no code."""

from __future__ import annotations

import hashlib
import io
import json
import zipfile
from collections import defaultdict
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from eln_study.errors import InputError, headline
from eln_study.report.figure_data import FigureData
from eln_study.report.results import Results
from eln_study.report.trial_result import TrialResult
from eln_study.workspace.records import PlanRecord, Status
from eln_study.workspace.sources import Rerun

FORMAT = 1
RECORD, COUNTS, PICTURES = "results.json", "counts.npz", "pictures.npz"
_KEEP_NAN = ConfigDict(ser_json_inf_nan="strings")
Arrays = Mapping[str, Any]


class StoredTrial(BaseModel):
    model_config = _KEEP_NAN

    arm: str
    replicate: int
    status: Status
    scores: dict[str, float]
    error: str
    run_id: str | None
    made_with: dict[str, str]
    curves: dict[str, dict[int, float]]


class FolderRecord(BaseModel):
    model_config = _KEEP_NAN

    format: int
    test: bool
    test_asked: str
    files: dict[str, str]
    """The SHA-256 of the arrays, and of the files for a rerun."""
    rerun: Rerun | None
    plan: PlanRecord
    trials: list[StoredTrial]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        plan = self.plan
        named = {t.arm for t in self.trials} | {arm for pair in plan.pairs for arm in pair}
        if unknown := named - {arm.name for arm in plan.arms}:
            raise ValueError(f"the arm '{min(unknown)}' is not in its plan")
        planned = [(trial.arm, trial.replicate) for trial in plan.trials]
        if planned != [(trial.arm, trial.replicate) for trial in self.trials]:
            raise ValueError("its trials are not those of its plan")
        return self

    def as_bytes(self) -> bytes:
        return self.model_dump_json(indent=1).encode()


def checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def result_files(
    results: Results, others: Mapping[str, bytes], rerun: Rerun | None
) -> dict[str, bytes]:
    """For `portable` results, once their report is drawn. `others` are listed, and passed on."""
    drawn, compared = results.figure_data or FigureData(), set(results.compared)
    counts = (t.counts() if t.scores and t.arm in compared else {} for t in results.trials)
    pictures = (drawn.pictures.get(arm, {}) for arm in results.arms)
    files = {**others, COUNTS: _pack(counts), PICTURES: _pack(pictures)}
    curves: dict[tuple[str, int], dict[str, dict[int, float]]] = defaultdict(dict)
    for (arm, replicate, name), curve in drawn.curves.items():
        curves[arm, replicate] |= {name: curve} if curve else {}
    record = FolderRecord(
        format=FORMAT,
        test=results.test,
        test_asked=results.test_asked,
        files={name: checksum(content) for name, content in files.items()},
        rerun=rerun,
        plan=results.plan,
        trials=[StoredTrial(**vars(t), curves=curves[t.arm, t.replicate]) for t in results.trials],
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
        return FolderRecord.model_validate_json(content)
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
    trials = [
        TrialResult(**t.model_dump(exclude={"curves"}), counts=counts.get(n, {}).copy)
        for n, t in enumerate(record.trials)
    ]
    drawn = FigureData(
        curves={
            (t.arm, t.replicate, name): one for t in record.trials for name, one in t.curves.items()
        },
        pictures={arm.name: pictures.get(n, {}) for n, arm in enumerate(record.plan.arms)},
    )
    asked = record.test_asked
    return Results(
        record.plan, trials, test=record.test, test_asked=asked, figure_data=drawn, folder=folder
    )


def _pack(groups: Iterable[Arrays]) -> bytes:
    """As `POSITION/NAME`, by the position of a trial or an arm."""
    arrays = {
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

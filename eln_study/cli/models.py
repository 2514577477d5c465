"""`eln-study export` and `eln-study predict`."""

from __future__ import annotations

import re
import shutil
import tempfile
import warnings
from collections import Counter
from pathlib import Path

from eln_study.cli.terminal import Terminal
from eln_study.errors import InputError, listed, redact, suggest
from eln_study.export.model import FILE_NAME, Predictor, load_student, model_bytes, write_code
from eln_study.export.predict import gather, predict_files
from eln_study.report.results import Results, read_results, revisions
from eln_study.statistics import summarize
from eln_study.workspace.mlflow_client import Connection, study_of
from eln_study.workspace.records import agree
from eln_study.workspace.storage import write_atomically
from eln_study.workspace.store import DamagedError, Key, PhaseStore
from eln_study.workspace.workspace import slug


def find_trial(
    connection: Connection, what: str, arm: str | None, replicate: int | None, revision: str | None
) -> tuple[Results, int]:
    """The results and the trial's position in them. `what` is a study, or an MLflow run id."""
    if re.fullmatch(r"[0-9a-f]{32}", what):
        return _by_run(connection, what)
    results = read_results(connection, what, revision)
    if arm is None:
        metric = results.plan.metric
        methods = [name for name in results.compared if results.setting(name, "filter") != "oracle"]
        if not all(results.plan.same_truth(methods[0], name, metric) for name in methods):
            connection.notify(
                f"The arms differ in their ground truth. This is the best of those that share "
                f"that of '{methods[0]}'; choose another with --arm."
            )
            methods = [m for m in methods if results.plan.same_truth(methods[0], m, metric)]
        means = {name: summarize(results.shared_scores(name, metric)).mean for name in methods}
        arm = max(methods, key=lambda name: means[name] or 0, default="")
    elif arm not in results.arms:
        hint = suggest(arm, results.arms) or listed(list(results.arms))
        raise InputError(f"'{what}' has no arm '{arm}'.{hint}")
    for position, trial in enumerate(results.trials):
        if trial.arm == arm and replicate in (None, trial.replicate) and trial.status == "finished":
            return results, position
    raise InputError(f"'{what}' has no such finished trial. See `eln-study status`.")


def _by_run(connection: Connection, run_id: str) -> tuple[Results, int]:
    from mlflow.exceptions import MlflowException

    try:
        experiment_id = connection.client.get_run(run_id).info.experiment_id
    except MlflowException:
        raise InputError(f"MLflow has no run {run_id}.") from None
    study = study_of(connection.client.get_experiment(experiment_id))
    for revision in revisions(connection, study):
        results = read_results(connection, study, revision.id)
        for position, trial in enumerate(results.trials):
            if trial.run_id == run_id and trial.status == "finished":
                return results, position
    raise InputError(f"the run {run_id} is not a finished trial.")


def export(
    results: Results,
    position: int,
    store: PhaseStore,
    out: Path | None,
    force: bool,
    terminal: Terminal,
) -> None:
    from eln_study.export.flavor import save_mlflow_model

    trial, connection = results.trials[position], results.connection
    assert connection is not None and trial.run_id is not None
    out = _folder(results, position, out, [] if force else [FILE_NAME, "mlflow"])
    _write_student(results, position, store, out)
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        save_mlflow_model(out / FILE_NAME, Path(scratch, "student"))
        shutil.copytree(Path(scratch, "student"), out / "mlflow", dirs_exist_ok=True)
        files = (path for path in Path(scratch).rglob("*") if path.is_file())
        contents = {path.relative_to(scratch).as_posix(): path.read_bytes() for path in files}
    logged = False
    if _introduce(results, position, store, terminal):
        if connection.read_only:
            terminal.notice("The workspace is read-only, so the model is not logged in MLflow.")
        else:
            logged = connection.artifacts.put(trial.run_id, contents)
    terminal.say(f"Weights:       {out / FILE_NAME}")
    terminal.say(f"MLflow model:  {out / 'mlflow'}")
    if logged:
        terminal.say(f"Logged as:     runs:/{trial.run_id}/student in {redact(connection.uri)}")


def export_onnx(
    results: Results,
    position: int,
    store: PhaseStore,
    out: Path | None,
    force: bool,
    terminal: Terminal,
    size: tuple[int, int] | None = None,
) -> None:
    from eln_study.export import onnx

    onnx.require_libraries()
    name = onnx.FILE_NAME
    path = _folder(results, position, out, [] if force else [name]) / name
    with tempfile.TemporaryDirectory() as scratch:
        _write_student(results, position, store, Path(scratch))
        terminal.errors.print("Converting to ONNX, and checking the result ...")
        exported = onnx.to_onnx(Predictor(scratch), size)
    write_atomically(path, exported.content)
    _introduce(results, position, store, terminal)
    takes = "{}x{} (height x width)".format(*exported.size) if exported.size else "any size"
    terminal.say(f"ONNX model:  {path}")
    terminal.say(f"Takes:       RGB bytes, {takes}")
    terminal.say(
        f"Checked:     {exported.agreement:.3%} of pixels as in PyTorch, on {exported.checked_on}"
    )
    for notice in exported.notices:
        terminal.notice(notice)


def _folder(results: Results, position: int, out: Path | None, spared: list[str]) -> Path:
    """Where the export goes. It must not hold any of `spared`."""
    trial = results.trials[position]
    out = out or Path("exports", slug(results.plan.study), f"{slug(trial.arm)}-r{trial.replicate}")
    if there := [out / name for name in spared if (out / name).exists()]:
        raise InputError(f"{there[0]} exists. Choose another --out, or add --force.")
    return out


def _write_student(results: Results, position: int, store: PhaseStore, out: Path) -> None:
    plan, arm = results.plan, results.trials[position].arm
    try:
        stored = load_student(store, Key.parse(plan.trials[position].keys[-1]))
    except DamagedError as error:
        raise InputError(f"{error}. Remove its folder, and run the study again.") from None
    if stored is None:
        raise InputError(f"{store.storage} lacks this trial. Give the --storage that it ran with.")
    names = results.arms[arm].class_names or plan.data.class_names
    write_atomically(out / FILE_NAME, model_bytes(stored[0], plan.settings_of(arm), names))
    write_code(out, stored[1])


def _introduce(results: Results, position: int, store: PhaseStore, terminal: Terminal) -> bool:
    """Name the trial. Returns whether MLflow's scores are those of the stored student."""
    trial, key = results.trials[position], Key.parse(results.plan.trials[position].keys[-1])
    name = f"{results.label(trial.arm)} / r{trial.replicate}"
    if any(agree(trial.scores, result.scores) for result in store.scorings(key)):
        terminal.say(f"{name}, mIoU {trial.scores['miou']:.2f}")
        return True
    terminal.notice(
        "MLflow's scores for this trial are those of another training, so no score is shown "
        "and the model is not logged. Run the study again to bring MLflow up to date."
    )
    terminal.say(name)
    return False


def predict(model: Path, sources: list[str], out: Path, force: bool, terminal: Terminal) -> int:
    import torch

    images, faults, others = gather(sources, out, force=force)
    predictor = Predictor(model, "cuda" if torch.cuda.is_available() else "cpu")
    masks, notes = 0, Counter[str]()
    with terminal.counting("Predicting") as count:
        for done, outcome in enumerate(predict_files(predictor, images, out), start=1):
            masks += outcome.masks
            faults += filter(None, [outcome.fault])
            notes.update(outcome.notes)
            count(done, len(images))
    terminal.say(f"{masks} mask(s) in {out / 'masks'}, overlays in {out / 'overlays'}")
    for note, files in notes.items():
        terminal.notice(f"{files} image(s) {note}.")
    if others:
        terminal.notice(f"{len(others)} file(s) are no images, and were left.{listed(others)}")
    if faults:
        terminal.notice(f"{len(faults)} image(s) could not be read.{listed(faults)}", "Warning")
    return int(bool(faults))

"""`eln-study predict`."""

from collections import Counter
from pathlib import Path
from typing import Annotated, Literal

import typer
from typer import Argument, Option

from eln_study.cli.options import Force
from eln_study.cli.terminal import Terminal
from eln_study.errors import InputError, listed


def predict(
    model: Annotated[
        Path, Argument(exists=True, help="What `export` wrote: the folder or the file.")
    ],
    sources: Annotated[list[str], Argument(metavar="IMAGES...", help="Files, folders or globs.")],
    out: Annotated[
        Path, Option(metavar="DIR", help="Gets masks/, overlays/ and classes.csv.")
    ] = Path("predictions"),
    values: Annotated[
        Literal["ids", "source"],
        Option(help="What the masks hold: class ids, or the values or colours of your own masks."),
    ] = "ids",
    tile: Annotated[
        bool | None,
        Option(
            "--tile/--no-tile",
            help="Predict in tiles at the scale of training, or scale each image as a whole.",
        ),
    ] = None,
    device: Annotated[str, Option(metavar="D", help="auto, cpu, cuda, cuda:1 and so on.")] = "auto",
    force: Force = False,
) -> None:
    """Write a mask and an overlay for each image, at its own size."""
    from eln_study.export import predict as files
    from eln_study.export.model import NOT_RECORDED, Predictor
    from eln_study.training.devices import named_device

    terminal = Terminal()
    images, faults, others = files.gather(sources, out, force=force)
    predictor = Predictor(model, named_device(device))
    if tile and predictor.training is None:
        raise InputError(f"--tile: {NOT_RECORDED}")
    table = files.source_values(predictor) if values == "source" else None
    files.write_classes(predictor, out, force=force)
    outcomes = []
    with terminal.counting("Predicting") as count:
        for outcome in files.predict_files(predictor, images, out, tile, table):
            outcomes.append(outcome)
            count(len(outcomes), len(images))
    masks = sum(outcome.masks for outcome in outcomes)
    terminal.say(f"{masks} mask(s) in {out / 'masks'}, overlays in {out / 'overlays'}")
    terminal.say(f"Classes: {out / 'classes.csv'}")
    for note, number in Counter(note for outcome in outcomes for note in outcome.notes).items():
        terminal.notice(f"{number} image(s) {note}.")
    if others:
        terminal.notice(f"{len(others)} file(s) are no images, and were left.{listed(others)}")
    faults += [outcome.fault for outcome in outcomes if outcome.fault]
    if faults:
        message = f"{len(faults)} image(s) have no mask.{listed(faults, len(faults))}"
        if any(outcome.undecided for outcome in outcomes):
            raise InputError(message)
        terminal.notice(message, "Warning")
        raise typer.Exit(1)

"""A few images like those that a model was trained on, to size and to check its export."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from pydantic import ValidationError

from eln_study.config.data_settings import Data, Generated
from eln_study.config.values import nested
from eln_study.data.catalog import Decoding
from eln_study.data.decode import DecodeError, open_image
from eln_study.data.decode.images import rgb
from eln_study.data.generated import draw
from eln_study.data.ingest.layouts import list_files
from eln_study.data.loading.source import Bytes
from eln_study.errors import InputError

_FILES = 9


def own_images(settings: Mapping[str, Any]) -> list[Bytes]:
    """Evenly spaced images of the study's data. None if that is not on this machine."""
    try:
        data = Data.model_validate(nested(settings).get("data", {}))
        if not (data.root or data.images or data.masks):
            return generated_images(data.generated)
        paths = [sample.image for sample in list_files(data).samples]
        chosen = paths[:: max(1, len(paths) // _FILES)][:_FILES]
        volumes = (open_image(path, Decoding.of(settings)).slices for path in chosen)
        return [rgb(slices[len(slices) // 2]) for slices in volumes]
    except (InputError, DecodeError, ValidationError, OSError):
        return []


def generated_images(spec: Generated) -> list[Bytes]:
    return [draw(spec, f"val/{number:05d}")[0] for number in range(_FILES)]

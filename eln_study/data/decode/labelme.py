"""The picture that labelme embeds in its JSON file."""

from __future__ import annotations

import base64
import io
import json
from pathlib import Path

from eln_study.config.text import read_text
from eln_study.data.decode import pictures
from eln_study.data.decode.stored import Stored

MAX_BYTES = 128 * 2**20


def read(path: str) -> Stored:
    encoded = json.loads(read_text(Path(path), MAX_BYTES))["imageData"]
    return pictures.read(io.BytesIO(base64.b64decode(encoded)), "image")

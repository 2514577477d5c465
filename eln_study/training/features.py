"""Encodes the fixed views of images, for the feature cache or in its place."""

import numpy as np
import torch

from eln_study.config.settings import Settings
from eln_study.data.catalog import Catalog, Sample
from eln_study.data.classes import without_mirror
from eln_study.data.loading.batches import normalize
from eln_study.data.loading.cached import Encoded, draw_view
from eln_study.data.loading.source import Source, scale_image
from eln_study.models.segmenter import frozen_encoder
from eln_study.training.devices import choose_device


class LiveFeatures:
    """Each `get` runs the encoder, on one image, so that no other image can change its rounding."""

    def __init__(self, catalog: Catalog, settings: Settings) -> None:
        self.settings, self.device = settings, choose_device(settings)
        self._source, self._encoder = Source(catalog, settings.data), frozen_encoder(settings.model)
        self._augment = without_mirror(settings.augment, catalog.class_names)
        self._encoder.encoder.to(self.device)

    def get(self, sample: Sample, view: int) -> Encoded:
        settings = self.settings
        images, mirrored = draw_view(self._source.decode(sample).image, sample, view, self._augment)
        mixed = settings.cache.precision == "bfloat16"
        with torch.autocast(self.device.type, torch.bfloat16, enabled=mixed):
            seen = normalize(images.flip(-1) if mirrored else images).to(self.device)
            maps = [one.flip(-1) if mirrored else one for one in self._encoder.encode(seen)]
        pixels = (images[0].permute(1, 2, 0) * 255).round().numpy().astype(np.uint8)
        return Encoded(
            scale_image(pixels, None, settings.small_size),
            [one[0].permute(1, 2, 0).to("cpu", torch.bfloat16).contiguous() for one in maps],
        )

# `frozen` with DINOv2-B and larger images: higher scores, for more time and disk. Needs data.root.
extends: frozen
data: {resize: [336, 448], crop: [336, 448]}
model: {backbone: timm/vit_base_patch14_dinov2, weights: hf://facebook/dinov2-base}
lists: {backbones: [timm/vit_base_patch14_dinov2]}

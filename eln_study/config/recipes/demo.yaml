# The default: generated images, so that a study runs with no data and no GPU.
extends: small
data:
  generated: {train: 1000, val: 256, size: 32}
  labeled: 1/20
  size: 32
  crop: 32
# With fewer labels or less pretraining, single replicates fall far behind, and are noisy.
steps: {pretrain: 1000, eln: 200, semi: 250}
optim: {semi_scale: 0.3}

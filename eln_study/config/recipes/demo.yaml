# The default: generated images, so that a study runs with no data and no GPU.
extends: small
data:
  generated: {train: 400, val: 128, size: 32}
  labeled: 1/20
  size: 32
  crop: 32

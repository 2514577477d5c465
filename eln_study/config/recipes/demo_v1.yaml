# The first values of `demo`, kept so that studies stored with them can be grown. Noisier.
extends: small_v1
data:
  generated: {train: 400, val: 128, size: 32}
  labeled: 1/20
  size: 32
  crop: 32

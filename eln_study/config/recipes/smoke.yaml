# Seconds a study, for tests. Its scores mean nothing.
extends: demo
data:
  generated: {train: 40, val: 6, size: 32}
  labeled: 1/4
  size: 32
  crop: 24
model: {width: 4, channels: 8, low_channels: 4, embedding: 8}
eln: {width: 4, channels: 8, alphas: [0.5, 1, 2]}
steps: {pretrain: 8, eln: 4, semi: 8}
batch: {labeled: 2, unlabeled: 2}
optim: {lr: 1e-2}
beta: 0.9
loss: {contra_pixels: 64}
log: {every: 2, evaluate_every: 2}
runtime: {checkpoint_every: 2}
lists:
  ratios: [1/8, 1/4]

# Seconds a study, for tests. Its scores mean nothing.
extends: demo
data:
  generated: {train: 40, val: 6}
  labeled: 1/4
  crop: 24
model: {width: 8, channels: 16, low_channels: 4, embedding: 8}
eln: {width: 4, channels: 8, alphas: [1, 1.1, 1.2]}
steps: {pretrain: 24, eln: 4, semi: 8}
batch: {labeled: 4, unlabeled: 2}
optim: {lr: 1e-2, semi_scale: 1}
beta: 0.9
loss: {contra_pixels: 64}
log: {every: 4, evaluate_every: 4}
runtime: {checkpoint_every: 4}
lists:
  ratios: [1/8, 1/4]

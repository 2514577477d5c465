# Your own images on a CPU. Needs data.root. Raise data.size and data.crop for small objects.
data: {size: 48, crop: 48}
model:
  backbone: narrow
  width: 16
  channels: 32
  low_channels: 8
  rates: [2, 4]
  embedding: 16
  dropout: [0.1, 0, 0]
eln:
  backbone: narrow
  width: 8
  channels: 16
  low_channels: 4
  rates: [2, 4]
  dropout: [0.1, 0, 0]
  # The paper's 20 and 50 would keep the gates shut: a short run's main loss never gets that low.
  alphas: [1.5, 2.5, 4]
steps: {pretrain: 400, eln: 300, semi: 600}
batch: {labeled: 4, unlabeled: 4}
# At the full rate `semi` is chaotic: rounding alone then moves mIoU by a point.
optim: {lr: 4e-3, backbone_scale: 1, semi_scale: 0.2, schedule: poly}
beta: 0.99
loss: {contra: 0.1, contra_pixels: 256}
log: {every: 25, evaluate_every: 100}
runtime: {checkpoint_every: 200}
lists:
  ratios: [1/20, 1/8, 1/4, 1/2]
  backbones: [narrow]

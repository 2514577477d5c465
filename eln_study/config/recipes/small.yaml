# Your own images on a CPU. Needs data.root.
data: {size: 64, crop: 56}
model: {backbone: narrow, width: 16, channels: 32, low_channels: 8, rates: [2, 4], embedding: 16, dropout: [0.1, 0, 0]}
eln: {backbone: narrow, width: 8, channels: 16, low_channels: 4, rates: [2, 4], dropout: [0.1, 0, 0], alphas: [2, 4, 8]}
steps: {pretrain: 500, eln: 100, semi: 400}
batch: {labeled: 4, unlabeled: 4}
optim: {lr: 2e-3, backbone_scale: 1, semi_scale: 0.5, schedule: poly}
beta: 0.99
loss: {contra: 0.1, contra_pixels: 256}
log: {every: 50, evaluate_every: 100}
runtime: {checkpoint_every: 200}
lists:
  ratios: [1/20, 1/8, 1/4, 1/2]
  backbones: [narrow]

# Your own photographs on a CPU: a frozen DINOv2-S, whose features are encoded once. Needs data.root.
data: {resize: [224, 308], crop: [224, 308], subset: covering}
cache: {enabled: true, stride: 7}
model:
  backbone: timm/vit_small_patch14_dinov2
  weights: hf://facebook/dinov2-small
  frozen: true
  head: light
  maps: 2
  map_dropout: 0.5
  channels: 32
  embedding: 16
eln:
  backbone: narrow
  width: 8
  channels: 16
  low_channels: 4
  rates: [2, 4]
  dropout: [0.1, 0, 0]
  alphas: [1.5, 2.5, 4]
steps: {pretrain: 300, eln: 200, semi: 400}
batch: {labeled: 4, unlabeled: 4}
optim: {lr: 8e-3, backbone_scale: 1, semi_scale: 0.5, schedule: poly}
beta: 0.99
augment: {cutmix: 1}
loss: {dice: 3, contra: 0.1, contra_pixels: 256}
log: {every: 25, evaluate_every: 400}
runtime: {checkpoint_every: 200}
lists:
  ratios: [1/50, 1/20, 1/8, 1/4]
  backbones: [timm/vit_small_patch14_dinov2]

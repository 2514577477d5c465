# Cardiac MRI slices named patientNNN_frameNN_slice_N, on a CPU. Needs data.root, and for the usual
# subsets data.labeled_list. docs/results.md has its score.
data:
  group: 'patient\d+'
  volume: 'patient\d+_frame\d+'
  size: 104
  crop: 80
model:
  backbone: narrow
  unet: true
  width: 16
  channels: 16
  low_channels: 16
  rates: [2]
  embedding: 16
  dropout: [0, 0, 0]
eln:
  backbone: narrow
  width: 8
  channels: 16
  low_channels: 4
  rates: [2, 4]
  dropout: [0.1, 0, 0]
  alphas: [1.5, 2.5, 4]
filter: threshold
steps: {pretrain: 1100, eln: 400, semi: 12000}
batch: {labeled: 4, unlabeled: 4}
optim: {lr: 4e-3, backbone_scale: 1, schedule: poly}
beta: 0.99
augment:
  # The slices are grey, so saturation and hue have nothing to change.
  jitter: [0.75, 0.75, 0, 0]
  grayscale: 0
  labeled: true
  labeled_zoom: 1.5
  labeled_rotation: 180
  labeled_jitter: [0.5, 0.5, 0, 0]
  move: 0.5
  move_zoom: 1.5
  move_rotation: 30
  cutmix: 1
loss: {dice: 1, contra: 0, contra_pixels: 256}
evaluation: {window: 80, overlap: 0.5}
log: {every: 100, evaluate_every: 2000}
runtime: {compile: true}
lists:
  ratios: [1/20, 1/10]
  backbones: [narrow]

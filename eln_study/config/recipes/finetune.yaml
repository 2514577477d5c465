# UniMatch V2's setting: DINOv2-S fine-tuned under a DPT head. Needs data.root and a GPU.
# The method stays the study's choice: add --set method=unimatch_v2 for theirs.
data: {size: 518, crop: 518}
model:
  backbone: timm/vit_small_patch14_dinov2
  weights: hf://facebook/dinov2-small
  head: dpt
  channels: 64
eln: {backbone: resnet18, weights: hf://timm/resnet18.a1_in1k}
# Our schedule, not theirs: they have no stage 1.
steps: {pretrain: 1000, eln: 1000, semi: 38000}
batch: {labeled: 8, unlabeled: 8}
# 5e-6 for the encoder, and 40 times that for the head.
optim: {lr: 2e-4, backbone_scale: 0.025, weight_decay: 0.01, schedule: poly}
beta: 0.996
augment: {labeled: true, labeled_zoom: 2, labeled_rotation: 0, labeled_jitter: [0, 0, 0, 0]}
log: {evaluate_every: 1000}
lists:
  ratios: [1/16, 1/8, 1/4]
  backbones: [timm/vit_small_patch14_dinov2]

# The paper's setting on Cityscapes. Needs data.root and a GPU.
data: {layout: cityscapes, classes: 19, binary: false, labeled: 1/8, crop: [512, 1024]}
model: {backbone: resnet50, weights: imagenet}
eln: {backbone: resnet34, weights: imagenet, aux_decoders: 2, alphas: [20, 50, 100]}
# The paper gives no schedule. The released one: 100 + 58 + 342 epochs of 266 steps.
steps: {pretrain: 26600, eln: 15428, semi: 90972}
batch: {labeled: 4, unlabeled: 4}
lists:
  ratios: [1/8, 1/4, 1/2]
  backbones: [resnet50]

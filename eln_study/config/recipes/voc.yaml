# The paper's setting on PASCAL VOC 2012 with SBD. Needs data.root and a GPU.
data: {layout: voc, classes: 21, binary: false, labeled: 1/20, resize: 512, crop: 512}
model: {backbone: resnet50, weights: imagenet}
eln: {backbone: resnet34, weights: imagenet, aux_decoders: 2, alphas: [20, 50, 100]}
# The paper gives no schedule. The released one: 70 + 50 + 380 epochs of 266 steps.
steps: {pretrain: 18620, eln: 13300, semi: 101080}
batch: {labeled: 6, unlabeled: 6}
lists:
  ratios: [1/20, 1/8, 1/4]
  backbones: [resnet50, resnet101]

# Do the GPU recipes learn at all? Run with --recipe finetune or voc_released, and data.root=SUIM.
# For voc_released, add model.weights=hf://timm/resnet50.a1_in1k.
replicates: 1
set:
  data: {layout: auto, classes: null, binary: null, labeled: 1/20, size: null, resize: 84, crop: 84}
  eln: {backbone: resnet18, weights: hf://timm/resnet18.a1_in1k}
  steps: {pretrain: 150, eln: 10, semi: 20}
  batch: {labeled: 4, unlabeled: 4}
  log: {every: 10, evaluate_every: 50}

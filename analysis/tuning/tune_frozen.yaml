# Run with --set data.root=SUIM. No reported study uses this seed.
description: One change at a time to the frozen recipe, with the threshold filter and 51 labels.
recipe: frozen
margin: 1
replicates: 4
set:
  seed: 100
  filter: threshold
  data: {labeled: 51, resize: [196, 252], crop: [196, 252]}
  # Where the tuning started.
  model: {maps: 2, map_dropout: 0.5, channels: 32}
  batch: {labeled: 4, unlabeled: 4}
  steps: {pretrain: 300, semi: 400}
  optim: {lr: 8e-3, weight_decay: 1e-5}
  loss.dice: 3
  augment: {cutmix: 0, channel_dropout: 0}
arms:
  start: {}
  cutmix: {augment.cutmix: 1}
  shorter: {steps.semi: 250}
  wider: {model.channels: 64}
  slower: {optim.lr: 3e-3}
  decay: {optim.weight_decay: 0.3}
  less_dice: {loss.dice: 1}
  long_pretrain: {steps.pretrain: 800}

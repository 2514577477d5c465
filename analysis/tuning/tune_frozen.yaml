# Run with --recipe frozen --set data.root=SUIM. No reported study uses this seed.
description: The head and the schedule of the frozen recipe, with the threshold filter.
search: {trials: 13, replicates: 2}
replicates: 3
set: {seed: 100, filter: threshold, data.labeled: 1/20}
space:
  model.channels: [32, 64, 128]
  optim.lr: {min: 1e-3, max: 2e-2, log: true}
  optim.weight_decay: {min: 1e-5, max: 1, log: true}
  loss.dice: [0, 1, 3]
  augment.channel_dropout: [0, 0.25, 0.5, 0.75]
  augment.cutmix: [0, 0.5, 1]
  steps.pretrain: [100, 300]

description: Changes to the acdc recipe, at a short schedule. Run it on a copy of ACDC without the test split.
recipe: acdc
metric: dice
replicates: 1
# A seed that no reported study uses, and the recipe as it was before tuning.
set:
  seed: 100
  precision: bfloat16
  data: {size: 128, crop: 96}
  evaluation.window: 96
  steps: {pretrain: 1100, eln: 400, semi: 3600}
  augment.jitter: [0.5, 0.5, 0, 0]
  log.evaluate_every: 900
arms:
  start: {}
  more_jitter: {augment.jitter: [0.75, 0.75, 0, 0]}
  # The same compute, in more steps on smaller images.
  coarse: {data: {size: 104, crop: 80}, evaluation.window: 80, steps.semi: 5400}

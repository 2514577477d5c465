description: One change at a time to the small recipes, for ELN and s-ECN alike.
recipe: recipes/untuned_demo.yaml  # on horses: `small`, with the same steps and optim
replicates: 2
# Seeds that no reported study uses, and the recipe as it was before tuning.
set:
  seed: 100
  data.generated.seed: 100
  eln: {width: 8, channels: 16, low_channels: 4, alphas: [2, 4, 8]}
  steps: {pretrain: 400, eln: 100}
  loss: {contra: 0.1, contra_pixels: 256}
  beta: 0.99
space:
  filter: [eln, secn]
arms:
  start: {}
  low_alphas: {eln.alphas: [1.5, 2.5, 4]}
  wide: {eln: {width: 16, channels: 32, low_channels: 8}}
  long_eln: {steps.eln: 300}
  early: {steps.pretrain: 150}
  no_contra: {loss.contra: 0}
  more_contra: {loss.contra: 0.5}
  more_pixels: {loss.contra_pixels: 512}
  fast_teacher: {beta: 0.97}

description: One change at a time to the small recipes, for the confidence threshold.
recipe: recipes/untuned_demo.yaml  # on horses: `small`, with the same steps and optim
replicates: 2
# Seeds that no reported study uses, and the recipe as it was before tuning.
set:
  seed: 100
  data.generated.seed: 100
  filter: threshold
  threshold: 0.9
  steps: {pretrain: 400, eln: 100}
  loss: {contra: 0.1, contra_pixels: 256}
  beta: 0.99
arms:
  start: {}
  cut_at_0.6: {threshold: 0.6}
  cut_at_0.75: {threshold: 0.75}
  cut_at_0.97: {threshold: 0.97}
  early: {steps.pretrain: 150}
  no_contra: {loss.contra: 0}
  more_contra: {loss.contra: 0.5}
  more_pixels: {loss.contra_pixels: 512}
  fast_teacher: {beta: 0.97}

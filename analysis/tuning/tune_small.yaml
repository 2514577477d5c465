description: Does self-training gain more over the control on horses in a longer or a faster stage 2?
recipe: small
margin: 1
replicates: 3
set: {seed: 100, filter: none, steps: {pretrain: 400, eln: 300, semi: 600}, optim.semi_scale: 0.2}
arms:
  control: {filter: supervised, augment.perturb_labeled: true}
  start: {}
  long_control: {filter: supervised, augment.perturb_labeled: true, steps.semi: 1200}
  long: {steps.semi: 1200}
  fast_control: {filter: supervised, augment.perturb_labeled: true, optim.semi_scale: 0.5}
  fast: {optim.semi_scale: 0.5}
also_compare: [[long, long_control], [fast, fast_control]]

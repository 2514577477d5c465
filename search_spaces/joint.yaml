# yaml-language-server: $schema=study.schema.json
description: Do K, alpha, tau and beta, searched together, beat the recipe's defaults?
search: {sampler: gp, trials: 30}
margin: 1
replicates: {min: 3, max: 8}  # of the final confirmation
space:
  eln.aux_decoders: [0, 1, 2, 3]
  eln.alpha_scale: {min: 0.5, max: 4, log: true}
  tau: {min: 0.05, max: 1, log: true}
  beta: {min: 0.9, max: 0.999}

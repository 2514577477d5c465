# Run with --recipe frozen --set data.root=SUIM. Tuning used another seed.
description: What could a perfect filter gain, with 1/50 of the labels and the paper's perturbation?
margin: 1
replicates: 5
set: {data.labeled: 1/50, augment.cutmix: 0, augment.channel_dropout: 0}
arms:
  none: {filter: none}
  oracle: {filter: oracle}

description: Which classes does ELN drop?
# The first trial of beside_cutmix.yaml, whose runs have no figures by class.
recipe: ../acdc_short.yaml
metric: dice
replicates: 1
set: {augment.labeled: true, loss.dice: 1, augment.cutmix: 1, augment.move: 1, runtime.compile: false}
arms:
  eln: {filter: eln}

description: Does ELN add anything beside CutMix?
# Three arms of modern_filters, and only the two comparisons that this question needs.
recipe: ../acdc_short.yaml
metric: dice
margin: 2
replicates: 10
set: {augment.labeled: true, loss.dice: 1, augment.cutmix: 1, augment.move: 1}
arms:
  eln: {filter: eln}
  threshold: {filter: threshold}
  none: {filter: none}
baseline: eln

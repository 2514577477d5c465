description: The acdc recipe with the usual three labelled patients, for its test Dice.
recipe: acdc
metric: dice
replicates: 1
arms:
  recipe: {}

description: Do unlabelled images help on this recipe, and has a filter anything to gain?
margin: 1
replicates: {min: 4, max: 8}
arms:
  none: {filter: none}
  augmented: {filter: supervised, augment.perturb_labeled: true}
  oracle: {filter: oracle}

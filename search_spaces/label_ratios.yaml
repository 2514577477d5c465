# yaml-language-server: $schema=study.schema.json
description: "Tables 1 and 2: what does ELN gain over supervised training, by share of labels?"
margin: 1
replicates: {min: 4, max: 12}
correction: fdr
arms:
  supervised: {filter: supervised}  # the paper's baseline
  augmented: {filter: supervised, augment.perturb_labeled: true}  # the control: no unlabelled images
  eln: {filter: eln}
  full: {filter: supervised, data.labeled: 1}  # sets the ratio itself, so it is not crossed with it
space:
  model.backbone: {recipe: backbones}
  data.labeled: {recipe: ratios}
baseline: augmented

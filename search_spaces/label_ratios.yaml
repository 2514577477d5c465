# yaml-language-server: $schema=study.schema.json
description: "Tables 1 and 2: what does ELN gain over supervised training, by share of labels?"
replicates: 3
arms:
  supervised: {filter: supervised}
  eln: {filter: eln}
  full: {filter: supervised, data.labeled: 1}  # sets the ratio itself, so it is not crossed with it
space:
  model.backbone: {recipe: backbones}
  data.labeled: {recipe: ratios}
baseline: supervised

# yaml-language-server: $schema=study.schema.json
description: "Tables 3 and 4: which filter makes the best pseudo labels?"
margin: 1
replicates: {min: 4, max: 12}
correction: fdr
arms:
  eln: {filter: eln}
  secn: {filter: secn}
  threshold: {filter: threshold}
  none: {filter: none}
  oracle: {filter: oracle}  # reads the hidden masks: a ceiling, not a method
  supervised: {filter: supervised}  # the paper's baseline
  augmented: {filter: supervised, augment.perturb_labeled: true}  # the control: no unlabelled images
baseline: threshold
also_compare: [[eln, augmented], [oracle, none]]

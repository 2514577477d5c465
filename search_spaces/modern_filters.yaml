# yaml-language-server: $schema=study.schema.json
description: Does the filter still matter in today's pipeline?
margin: 1
replicates: {min: 4, max: 12}
correction: fdr
# The last arm of pipeline.yaml.
set: {augment.labeled: true, loss.dice: 1, augment.cutmix: 1, augment.move: 1}
arms:
  eln: {filter: eln}
  secn: {filter: secn}
  threshold: {filter: threshold}
  freematch: {filter: freematch}
  softmatch: {filter: softmatch}
  entropy: {filter: entropy}
  none: {filter: none}
  oracle: {filter: oracle}  # reads the hidden masks: a ceiling, not a method
  augmented: {filter: supervised, augment.perturb_labeled: true}  # the control: no unlabelled images
baseline: none
also_compare: [[eln, threshold]]

# yaml-language-server: $schema=study.schema.json
description: "Table 6: what does each unlabelled loss add?"
margin: 1
replicates: {min: 4, max: 12}
correction: fdr
arms:
  # The paper's "Threshold" can be read with or without the contrastive loss. Both are here.
  threshold_pseudo: {filter: threshold, loss.contra: 0}
  threshold_both: {filter: threshold}
  pseudo: {filter: eln, loss.contra: 0}
  contra: {filter: eln, loss.pseudo: 0}
  both: {filter: eln}
  supervised: {filter: supervised}  # the paper's baseline
  augmented: {filter: supervised, augment.perturb_labeled: true}  # the control: no unlabelled images
baseline: both
also_compare: [[pseudo, augmented], [contra, augmented]]

# yaml-language-server: $schema=study.schema.json
description: How does ELN compare with newer methods, on the same networks and schedule?
margin: 1
replicates: {min: 4, max: 12}
correction: fdr
# Each method brings its own published views, threshold and weights, unless the recipe sets them.
# The UniMatch methods drop channels in their own ways, to which a recipe's dropout would add.
arms:
  eln: {method: eln, filter: eln}
  unimatch: {method: unimatch, filter: threshold, augment.channel_dropout: 0}
  unimatch_v2: {method: unimatch_v2, filter: threshold, augment.channel_dropout: 0}
  unimatch_v2_eln: {method: unimatch_v2, filter: eln, augment.channel_dropout: 0}
  cps: {method: cps, filter: none}
  augmented: {filter: supervised, augment.perturb_labeled: true}  # the control: no unlabelled images
baseline: eln
also_compare: [[unimatch_v2_eln, unimatch_v2]]

# yaml-language-server: $schema=study.schema.json
description: How does ELN compare with newer methods, on the same networks and schedule?
margin: 1
replicates: {min: 4, max: 12}
correction: fdr
# Each method brings its own published views and threshold, unless the recipe sets them.
arms:
  eln: {method: eln, filter: eln}
  unimatch: {method: unimatch, filter: threshold}
  unimatch_v2: {method: unimatch_v2, filter: threshold}
  unimatch_v2_eln: {method: unimatch_v2, filter: eln}
  cps: {method: cps, filter: none}
  augmented: {filter: supervised, augment.perturb_labeled: true}  # the control: no unlabelled images
baseline: eln
also_compare: [[unimatch_v2_eln, unimatch_v2]]

description: Do held-out errors, or a correction on top of confidence, rank errors better?
recipe: demo
metric: filter/auroc
margin: 0.01
replicates: 3
# One step of stage 2, so every arm judges the same main network, as stage 1 leaves it.
set: {seed: 100, steps.semi: 1}
arms:
  confidence: {filter: threshold}
  eln: {filter: eln}
  plain: {filter: "ideas:Errors"}  # the ideas' network without either idea
  on_confidence: {filter: "ideas:Errors", filter_options: {on_confidence: true}}
  held_out: {filter: "ideas:Errors", filter_options: {held_out: true}, eln.aux_decoders: 0}
  both: {filter: "ideas:Errors", filter_options: {held_out: true, on_confidence: true}, eln.aux_decoders: 0}

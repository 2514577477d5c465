description: Does a student score better behind either idea than behind a confidence threshold?
recipe: demo
margin: 1
replicates: 3
set: {seed: 100}
arms:
  confidence: {filter: threshold}
  on_confidence: {filter: "ideas:Errors", filter_options: {on_confidence: true}}
  held_out: {filter: "ideas:Errors", filter_options: {held_out: true}, eln.aux_decoders: 0}

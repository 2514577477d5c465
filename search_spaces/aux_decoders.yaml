# yaml-language-server: $schema=study.schema.json
description: "Table 5: does ELN gain from more auxiliary decoders?"
margin: 1
replicates: {min: 3, max: 8}
space:
  eln.aux_decoders: [0, 1, 2, 3]  # K; uses the first K of eln.alphas

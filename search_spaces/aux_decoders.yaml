# yaml-language-server: $schema=study.schema.json
description: "Table 5: does ELN gain from more auxiliary decoders?"
replicates: 3
space:
  eln.aux_decoders: [0, 1, 2, 3]  # K; uses the first K of eln.alphas

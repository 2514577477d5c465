# yaml-language-server: $schema=study.schema.json
description: Which cut-off suits the confidence threshold? The paper gives none.
replicates: 3
set: {filter: threshold}
space:
  threshold: [0.5, 0.7, 0.9, 0.97]
baseline: {threshold: 0.9}

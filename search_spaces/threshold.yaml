# yaml-language-server: $schema=study.schema.json
description: Which cut-off suits the confidence threshold? The paper gives none.
margin: 1
replicates: {min: 3, max: 8}
set: {filter: threshold}
space:
  threshold: [0.5, 0.7, 0.9, 0.97]
baseline: {threshold: 0.9}

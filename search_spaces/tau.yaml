# yaml-language-server: $schema=study.schema.json
description: Does the temperature of the contrastive loss matter?
margin: 1
replicates: {min: 3, max: 8}
space:
  tau: [0.1, 0.2, 0.5, 1]
baseline: {tau: 0.5}

# yaml-language-server: $schema=study.schema.json
description: How far behind the main decoder should the auxiliary ones be held?
margin: 1
replicates: {min: 3, max: 8}
space:
  eln.alpha_scale: [0.5, 1, 2, 4]  # multiplies the recipe's alphas
baseline: {eln.alpha_scale: 1}

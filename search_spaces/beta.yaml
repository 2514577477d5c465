# yaml-language-server: $schema=study.schema.json
description: How slowly should the teacher follow the student?
margin: 1
replicates: {min: 3, max: 8}
space:
  beta: [0.9, 0.97, 0.99, 0.995]
baseline: {beta: 0.995}  # the paper's

# `acdc` with a tenth of its stage 2, so that a CPU can afford many arms. Needs data.root.
extends: acdc
data.labeled: 3/70  # three patients, drawn anew for each replicate
steps.semi: 1200

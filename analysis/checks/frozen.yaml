# Run with --recipe frozen or frozen_large, and data.root=SUIM. Tuning used another seed.
description: What does the recipe score with 51 labelled images?
replicates: 5
set: {filter: threshold, data.labeled: 51}

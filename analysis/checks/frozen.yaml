# Run with --recipe frozen --set data.root=SUIM. Tuning used another seed.
description: What does the frozen recipe score with 1/20 of the labels?
replicates: 5
set: {filter: threshold, data.labeled: 1/20}

# Run on each data set's setting. No reported study uses this seed.
description: Four cut-offs for each filter. Each takes the one with its best mean validation mIoU.
margin: 1
replicates: 3
set: {seed: 100}
arms:
  threshold_0.5: {filter: threshold, threshold: 0.5}
  threshold_0.7: {filter: threshold, threshold: 0.7}
  threshold_0.9: {filter: threshold, threshold: 0.9}
  threshold_0.97: {filter: threshold, threshold: 0.97}
  eln_0.1: {filter: eln, eln.cutoff: 0.1}
  eln_0.3: {filter: eln, eln.cutoff: 0.3}
  eln_0.5: {filter: eln, eln.cutoff: 0.5}
  eln_0.7: {filter: eln, eln.cutoff: 0.7}

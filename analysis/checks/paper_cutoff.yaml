description: Does ELN, rounded at 0.5 as in the paper, beat the tuned threshold?
margin: 1
replicates: {min: 4, max: 16}
arms:
  threshold: {filter: threshold}
  eln_at_0.5: {filter: eln, eln.cutoff: 0.5}

description: How noisy is the difference between two filters on this recipe?
margin: 1
replicates: 5
arms:
  threshold: {filter: threshold}
  eln: {filter: eln}

description: The tuned recipe on the tuning seeds, before it was fixed.
replicates: 2
set: {seed: 100, data.generated.seed: 100}
arms:
  none: {filter: none}
  oracle: {filter: oracle}
  supervised: {filter: supervised}
  three_decoders: {eln.aux_decoders: 3}

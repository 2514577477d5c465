description: After equal tuning, does any filter beat the threshold?
recipe: ../paper_setting.yaml
search: {trials: 4, replicates: 2}  # each arm tries all four of its values
margin: 1
replicates: 5
correction: fdr
set: {seed: 100}  # which no other reported study uses
arms:
  threshold:
    filter: threshold
    space: {threshold: [0.5, 0.7, 0.9, 0.97]}
  eln:
    filter: eln
    space: {eln.cutoff: [0.02, 0.1, 0.25, 0.5]}
  secn:
    filter: secn
    space: {eln.aux_decoders: [0, 1, 2, 3]}
  per_class:
    filter: ideas:Errors
    filter_options.per_class: true
    space: {filter_options.cutoff: [0.02, 0.1, 0.25, 0.5]}
  features:
    filter: ideas:Errors
    filter_options.features: 384
    space: {filter_options.cutoff: [0.02, 0.1, 0.25, 0.5]}
  regions:
    filter: ideas:Regions
    space: {filter_options.threshold: [0.5, 0.7, 0.9, 0.97]}
  rebalance:
    filter: ideas:Rebalance
    space: {filter_options.power: [0.15, 0.3, 0.6, 1]}
  control:  # rebalanced too, but with no unlabelled image
    method: ideas:RebalancedControl
    filter: none
    augment.perturb_labeled: true
    space: {method_options.power: [0.15, 0.3, 0.6, 1]}
baseline: threshold
also_compare: [[rebalance, control]]

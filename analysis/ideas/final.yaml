description: Does the best candidate beat the tuned threshold on the test split?
# Run once, on clothing. The values are those that ideas.yaml chose there.
recipe: ../paper_setting.yaml
metric: test_miou
margin: 0.5
replicates: 10
set: {seed: 200}  # which no other study uses
arms:
  threshold: {filter: threshold, threshold: 0.7}
  rebalance: {filter: "ideas:Rebalance", filter_options.power: 0.3}
  control:  # rebalanced too, but with no unlabelled image
    method: ideas:RebalancedControl
    method_options.power: 0.3
    filter: none
    augment.perturb_labeled: true
also_compare: [[rebalance, control]]

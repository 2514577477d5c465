description: What could a perfect filter gain?
recipe: ../paper_setting.yaml
margin: 1
replicates: 10
arms:
  none: {filter: none}
  oracle: {filter: oracle}

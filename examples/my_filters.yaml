description: Do my filters beat the threshold?
arms:
  threshold: {filter: threshold}
  margin: {filter: "my_filters:Margin", filter_options: {margin: 0.7}}
  learned: {filter: "my_filters:Learned"}

description: Does agreement between two views help where the filter drops the label?
margin: 1
set: {filter: threshold}
arms:
  one_view: {loss.contra: 0}
  two_views: {method: "my_method:Agreement", method_options: {weight: 0}}
  agreement: {method: "my_method:Agreement", method_options: {weight: 1}}
also_compare: [[agreement, two_views]]

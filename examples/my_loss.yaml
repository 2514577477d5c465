description: Does entropy minimisation add to self-training?
margin: 1
set:
  filter: threshold
  loss.terms.sharpen: {class: "my_loss:Sharpen", options: {temperature: 1.0}}
space:
  loss.terms.sharpen.weight: [0, 0.1, 1]

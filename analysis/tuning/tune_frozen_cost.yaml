# Run with --recipe frozen --set data.root=SUIM. No reported study uses this seed.
description: What do the head, the views, the image size and the length of semi buy, one at a time?
margin: 1
replicates: 4
set: {seed: 101, filter: threshold, data.labeled: 1/20}
arms:
  recipe: {}
  linear: {model.head: linear}
  narrower: {model.channels: 32}
  wider: {model.channels: 128}
  bfloat16: {precision: bfloat16}
  shorter: {steps.semi: 200}
  longer: {steps.semi: 800}
  three_views: {cache.views: 3}
  larger: {data.resize: [252, 336], data.crop: [252, 336]}
baseline: recipe

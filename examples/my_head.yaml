description: Is my head as good as DeepLab's?
margin: 1
arms:
  deeplab: {}
  pyramid: {model.head: "my_head:Pyramid", model.head_options: {width: 32}}

defaults:
  - normal_map
  - _self_

name: non_normal_map
parameters: {b: -0.3}

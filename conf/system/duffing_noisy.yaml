defaults:
  - duffing
  - _self_

name: duffing_noisy
noise: 0.1

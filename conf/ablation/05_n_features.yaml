# @package model
defaults:
  - 04_anchored
  - _self_

name: 05_n_features
recipe:
  features: null

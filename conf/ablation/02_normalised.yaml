# @package model
defaults:
  - 01_sampled
  - _self_

name: 02_normalised
recipe:
  normalise: true

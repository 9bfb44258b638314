# The full recipe with no oblique projection: the test functions stay equal to the features.
defaults:
  - oblique
  - _self_

name: orthogonal
recipe:
  test_functions: orthogonal
  instruments: false

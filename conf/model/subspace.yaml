# The default learner with no features: a linear model whose structure is found in the same way.
defaults:
  - oblique
  - _self_

name: subspace
recipe:
  hidden: 0

# What the shipped rigs share: one long log, and a model structure that the learner has to find.
defaults:
  - simulated@_here_
  - _self_

time_unit: s
runs: 1
cage: null
length: 4000
delays: auto

"""The default learner: memory, network, stage 1, stage 2, and the search over them."""

"""The default learner, in PyTorch. Start at `fit`, then `search`, `schedule` and `training`."""

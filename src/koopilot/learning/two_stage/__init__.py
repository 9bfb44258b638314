"""The default learner, in PyTorch. Start at `fit`, then `search`, `stage1` and `stage2`."""

"""The learners to compare with: EDMD, SINDy and a ReLU network."""

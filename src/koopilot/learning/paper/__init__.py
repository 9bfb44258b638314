"""The paper to the letter: its two-stage method, and the model of its Example 1."""

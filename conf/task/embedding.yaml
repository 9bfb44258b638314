name: embedding
_target_: koopilot.tasks.embedding.Embedding
inputs: [0, 0.5, 1.0, 1.5, 2.0, 2.5, 3.141592653589793]
metrics: null # further ones, as file.py:f of (model, tables)

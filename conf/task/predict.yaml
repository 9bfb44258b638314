name: predict
_target_: koopilot.tasks.predict.Predict
starts: 50
steps: 100
metrics: null # further ones, as file.py:f of (model, tables)

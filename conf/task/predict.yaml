name: predict
_target_: koopilot.tasks.predict.Predict
starts: 50
steps: 100

name: forecast
_target_: koopilot.tasks.forecast.Forecast
starts: 50
steps: 100
metrics: null # further ones, as file.py:f of (model, tables)

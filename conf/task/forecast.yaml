name: forecast
_target_: koopilot.tasks.forecast.Forecast
starts: 50
steps: 100

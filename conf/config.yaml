defaults:
  - _self_
  - system: rtac
  - model: oblique
  - task: mpc
  - ablation: null
  - experiment: null
  - launcher: null

seed: 0
output_dir: null # this run's folder; null makes a new one under ${outputs}/runs
outputs: outputs # holds the run folders, the model cache and the MLflow store
study: koopilot # the MLflow experiment
figures: true
resume: false # skip a job that the store already holds as finished

hydra:
  run:
    dir: .
  sweep:
    dir: ${outputs}/sweeps/${now:%Y%m%d-%H%M%S}
    subdir: .
  output_subdir: null
  job_logging:
    root:
      handlers: [console]
      level: WARNING
    handlers:
      file:
        delay: true
  help:
    app_name: koopilot
    template: |
      Koopilot learns a Koopman model from trajectories and designs a controller on it.

        koopilot system=rtac model=oblique task=mpc
        koopilot system=my_plant.yaml task=servo
        koopilot system=measured system.path=log.csv system.time=t \
                 'system.states=[y]' 'system.inputs=[u]' task=predict
        koopilot -m system=duffing,pendulum,rtac task=predict,lqr,servo,mpc

      Choices:
      $APP_CONFIG_GROUPS
      Set any key as key=value. `--cfg job` lists the keys, and `--hydra-help` Hydra's flags.

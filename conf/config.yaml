defaults:
  - _self_
  - system: rtac
  - model: oblique
  - task: mpc
  - ablation: null
  - experiment: null
  - launcher: null
  - sweeper: null

seed: 0
output_dir: null # this run's folder; null makes a new one under ${outputs}/runs
outputs: outputs # holds the run folders, the model cache and the MLflow store
study: ${oc.env:MLFLOW_EXPERIMENT_NAME,koopilot} # the MLflow experiment
figures: true
resume: false # skip a job that the store already holds as finished
trials: null # learn from at most so many runs along the reference, in place of the system's data
export: null # a folder for the controller as C
export_name: controller # the prefix of its files and functions
precision: double # or float
export_speeds: [] # others than the design's own, among which the C can choose as it runs
force_export: false # export even if the run or its pre-flight check fails
live: false # whether a system's link may move the rig
controller: null # the file of a stored one, to run on the link for good
force_controller: false # run it even if it failed, or was made for other names or units
bridge: null # a folder for the sketch at the far end of a serial link

hydra:
  run:
    dir: .
  sweep:
    dir: ${outputs}/sweeps/${now:%Y%m%d-%H%M%S-%f}
    subdir: .
  output_subdir: null
  callbacks:
    grid:
      _target_: koopilot.pipeline.sweep.PrintGrid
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
        koopilot-inspect log.csv && koopilot system=rig.yaml task=nmpc export=firmware
        koopilot system=measured system.path=log.csv system.time=t \
                 'system.states=[y]' 'system.inputs=[u]' task=predict
        koopilot system=demo task=pid live=true
        koopilot system=duffing model=mine.yaml task=predict
        koopilot --repeat outputs/runs/A_RUN seed=1
        koopilot -m system=duffing,pendulum,rtac task=predict,lqr,servo,mpc

      Choices:
      $APP_CONFIG_GROUPS
      Set any key as key=value. `--cfg job` lists the keys, and `--hydra-help` Hydra's flags.

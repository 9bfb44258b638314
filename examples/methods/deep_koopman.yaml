name: deep_koopman
_target_: deep_koopman.py:DeepKoopman
features: 16
hidden: 48
horizon: 8
iterations: 1500

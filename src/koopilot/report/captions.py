"""How to read each figure of a run's report, by the start of its name."""

CAPTIONS = {
    "trials": "Each trial on the machine. Later ones should close in on the reference.",
    "trial": "The loop on the rig, over what the model predicted for it.",
    "learning": "Each trial's error, against the samples that had been recorded by its end.",
    "path": "The first two tracked outputs against each other, with the reference dashed.",
    "tracking_error": "Each tracked output minus its reference. A transition is left blank.",
    "response": "The closed loop: the outputs with their targets dashed, and then the inputs.",
    "basin": "Where each run began, and whether it settled.",
    "sensitivity": "At the operating point with the highest peak, which is the one stated above. "
    "The loop rejects loads where S is below 0 dB, and follows the set point where T is near 0 dB.",
    "beside_pid": "Each controller meets the same change of set point, and then the same load.",
    "log": "A free run: the model is given the first readings, and after those only the inputs.",
    "prediction": "A free run over the test: after the first readings, the model sees only inputs.",
    "forecast": "The lifted linear model alone: the state is lifted once, at the start.",
    "residual": "The free run's error. Nine readings in ten should lie within the band.",
    "bode": "The model, linearised at its equilibrium. Any band is that of its posterior samples.",
    "roots": "The linearised model in the s-plane. A pole left of the vertical line is stable.",
    "spectrum": "The eigenvalues of A. One inside the circle is stable.",
    "step_response": "The change in each output, after the same step from several levels.",
    "autocorrelation": "Beyond the band, the errors have a pattern that the model has missed.",
    "cross_correlation": "Beyond the band at a positive lag, the model lacks some of an input's "
    "effect. At a negative lag, the input answers the output.",
    "error_contour": "The error of one step from each state, on a logarithmic scale.",
    "embedded_space": "The lifted states that the plant reaches, and the model's.",
    "modelling_errors": "The lifted model's error over one step, for each constant input.",
    "losses": "Each stage's loss by iteration, on a logarithmic scale.",
}


def caption(name: str) -> str:
    return next((text for start, text in CAPTIONS.items() if name.startswith(start)), "")

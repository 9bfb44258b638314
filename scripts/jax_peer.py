"""jax-sysid on one record, in an environment of its own. Prints each test's RMSE and the seconds.

The model is a linear state-space model with a residual network, trained by Adam and then L-BFGS-B.
"""

import json
import sys
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax_sysid.models import Model

EXTRA_STATES, NEURONS, EPOCHS, MOST_ROWS = 4, 16, 500, 20_000

jax.config.update("jax_platform_name", "cpu")
jax.config.update("jax_enable_x64", True)
warmup, training, *tests = json.loads(Path(sys.argv[1]).read_text())
Y, U = ([np.array(run[k])[: MOST_ROWS // len(training)] for run in training] for k in (0, 1))
(y_mean, y_spread), (u_mean, u_spread) = (
    (np.concatenate(runs).mean(axis=0), np.concatenate(runs).std(axis=0)) for runs in (Y, U)
)
ny, nu, nx = len(y_mean), len(u_mean), len(y_mean) + EXTRA_STATES


def state(x: Any, u: Any, params: list[Any]) -> Any:
    A, B, _, _, inner, bias, outer = params
    return A @ x + B @ u + outer @ jax.numpy.tanh(inner @ jax.numpy.concatenate([x, u]) + bias)


def output(x: Any, u: Any, params: list[Any]) -> Any:
    return params[2] @ x + params[3] @ u


rng = np.random.default_rng(0)
shapes = [(nx, nu), (ny, nx), (ny, nu), (NEURONS, nx + nu), (NEURONS,), (nx, NEURONS)]
model = Model(nx, ny, nu, state_fcn=state, output_fcn=output)
model.init(params=[0.5 * np.eye(nx), *(0.1 * rng.normal(size=shape) for shape in shapes)])
model.loss(rho_x0=1e-4, rho_th=1e-6)
model.optimization(adam_epochs=EPOCHS, lbfgs_epochs=EPOCHS, iprint=-1)
began = time.perf_counter()
model.fit([(y - y_mean) / y_spread for y in Y], [(u - u_mean) / u_spread for u in U])
seconds, scores = time.perf_counter() - began, []
for test in tests:
    misses = []
    for y, u in test:
        y, u = (np.array(y) - y_mean) / y_spread, (np.array(u) - u_mean) / u_spread
        start = model.learn_x0(u[:warmup], y[:warmup], verbosity=False)
        misses.append((np.array(model.predict(start, u)[0]) - y)[warmup:] * y_spread)
    scores.append(float(np.sqrt(np.mean(np.concatenate(misses) ** 2))))
print("\n" + json.dumps([*scores, seconds]))

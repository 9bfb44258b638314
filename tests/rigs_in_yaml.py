"""A rig's YAML file and a controller for it, for the tests of live runs."""

import os

import boards
import numpy as np
from omegaconf import OmegaConf
from support import settings

import koopilot as kp
from koopilot.pipeline.job import run_job
from koopilot.pipeline.schema import build

SAFE = 5.0
CONTROL = {"u_min": 0, "u_max": 100, "x_min": 5, "x_max": 80, "safe_input": SAFE}
CONTROL |= {"first_set_point": 35, "set_point": 50, "beside_pid": False}
QUICK = "model=subspace", "task=pid", "task.starts=1", "figures=false", "live=true"
REGISTERS = {"states": [{"address": 0, "scale": 0.01}], "inputs": [{"address": 1, "scale": 0.01}]}


def rig(folder, link, control=(), **changes):
    system = {"link": link, "dt": boards.DT, "states": ["=y (°C)"], "inputs": ["u"], "rest": 0}
    OmegaConf.save(system | {"control": CONTROL | dict(control)} | changes, folder / "rig.yaml")
    return f"system={folder}/rig.yaml"


def source(folder, link, control=(), **changes):
    return build("", settings(rig(folder, link, control, **changes))["system"])


def own(**arguments):
    return {"object": "boards:Simulated", "arguments": arguments}


def log_of(outputs, name):
    return max(outputs.glob(f"logs/*/{name}.csv"), key=os.path.getmtime)


def built_bridge(folder, **changes):
    run_job(settings(rig(folder, {"serial": "never opened"}, **changes), f"bridge={folder}/board"))
    boards.compile_bridge(folder / "board")
    return folder / "board"


def lag(dt=boards.DT, **names):
    """The model of the rigs in `boards`, which move on by a sample with each input."""
    u, plant = np.random.default_rng(0).uniform(0, 100, 30).repeat(20), boards.Simulated()
    y = [(plant.read(), plant.write([one]), plant.advance(boards.DT))[0] for one in u]
    boards.Simulated.inputs, boards.Simulated.samples = [], 0
    return kp.EDMD(degree=1, instruments=True).fit(kp.Trajectories(y, u, dt, **names))


def stored_pid(folder, dt=boards.DT, **names):
    kp.PID(lag(dt, **names), [0], u_min=0, u_max=100, safe_input=SAFE).save(folder / "pid.npz")
    return f"controller={folder}/pid.npz"

"""`koopilot-inspect` tells the columns of a log apart, and writes a file that runs."""

import sys

import numpy as np
import pandas as pd
import pytest
from omegaconf import OmegaConf
from support import settings

import koopilot as kp
from koopilot.pipeline import inspection
from koopilot.pipeline.schema import build


def room(rows=2400):
    """Set point, reading, input, weather and an idle sensor, under a PI with Kp 3 and Ki 0.025."""
    rng, table, (heat, rise, total, weather) = np.random.default_rng(3), [], np.zeros(4)
    for k, r in enumerate(rng.uniform(35, 60, 8).repeat(rows // 8)):
        y = 21 + rise + 0.05 * rng.normal()
        total = np.clip(total + 0.05 * (r - y), 0, 100)
        u = np.clip(3 * (r - y) + total, 0, 100)
        table.append((2 * k, r, y, u, 10 + weather, 50 + rng.normal()))
        weather += 0.3 * rng.normal() - weather / 250
        heat, rise = heat + (u - heat) / 10, rise + (0.6 * heat + 0.3 * weather - rise) / 80
    return np.round(table, 3)


@pytest.fixture
def inspect(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def inspected(table, *arguments):
        if table is not None:
            table.to_csv("log.csv", index=False)
        monkeypatch.setattr(sys, "argv", ["inspect", *(arguments or ["log.csv"])])
        inspection.main()
        job = settings("system=rig.yaml")
        build("", job["task"]).check(build("", job["system"]).open(0)[0])
        return OmegaConf.to_container(OmegaConf.load("rig.yaml")), capsys.readouterr().out

    return inspected


@pytest.mark.parametrize("newest_first", [False, True])
@pytest.mark.parametrize(
    "names",
    [
        ["Set Point (°C)", "Room (°C)", "control output", "Outdoor temp (°C)", "humidity"],
        ["wanted", "heater temperature", "out", "north", "south"],
        list("abcde"),
    ],
)
def test_a_loops_log_gives_its_roles_and_its_pid(inspect, names, newest_first):
    table = pd.DataFrame(room(), columns=["t (s)", *names])
    rig, said = inspect(table.iloc[:: -1 if newest_first else 1, [0, 4, 5, 1, 3, 2]])
    assert (rig["states"], rig["inputs"]) == ([names[1]], [names[2]])
    assert rig["control"]["set_point"] == pytest.approx([table[names[0]].iloc[-1]], abs=0.01)
    gains = rig["control"]["present_pid"]
    assert (gains["kp"], gains["ki"]) == pytest.approx((3, 0.025), rel=0.02)
    assert "A controller seems to have set" in said and "unsure" in said


def test_the_data_overrule_a_misleading_name(inspect):
    u = np.r_[[0.0] * 20, [60.0] * 200, [20.0] * 200]
    y = pd.Series(u).ewm(alpha=0.02, adjust=False).mean().shift(3, fill_value=0)
    noise = 0.05 * np.random.default_rng(0).normal(size=len(u))
    rig, said = inspect(
        pd.DataFrame({"t": range(len(u)), "heater": 21 + y / 2 + noise, "level": u})
    )
    assert (rig["states"], rig["inputs"]) == (["heater"], ["level"]) and "in spite of" in said
    assert {"speed", "safe_input", "du_max", "x_max"} <= rig["control"].keys()
    assert "A controller seems" not in said


def test_the_example_is_copied_but_never_over_another_file(inspect, tmp_path):
    assert inspect(None, "--example")[0]["inputs"] == ["torque (N m)"]
    (tmp_path / "flexible_arm.csv").write_text("mine")
    with pytest.raises(SystemExit, match="there already"):
        inspect(None, "--example")


def test_a_log_given_as_the_system_points_here():
    with pytest.raises(kp.SettingError, match="koopilot-inspect 'my log.csv'"):
        settings("system=my log.csv")


def test_an_index_a_copy_and_a_product_are_left_out(inspect):
    rng = np.random.default_rng(0)
    amperes = rng.uniform(-5, 5, 30).repeat(20)
    volts = 3.7 + 0.05 * pd.Series(amperes).ewm(alpha=0.1).mean().shift(1, fill_value=0)
    volts += 0.001 * rng.normal(size=600)
    table = {"row": range(600), "Voltage": volts, "Power": volts * amperes, "Current": amperes}
    table |= {"Current in mA": 1000 * amperes, "durée (s)": 0.5 * np.arange(600)}
    rig, said = inspect(pd.DataFrame(table).round(5))
    assert (rig["time"], rig["states"], rig["inputs"]) == ("durée (s)", ["Voltage"], ["Current"])
    assert "a copy of Current" in said and "Voltage times Current" in said


def test_the_weather_is_offered_as_a_disturbance(inspect, tmp_path):
    names = ["t (s)", "Set Point", "Room (°C)", "control output", "Outdoor temp (°C)", "humidity"]
    inspect(pd.DataFrame(room(), columns=names))
    assert '# disturbances: ["Outdoor temp (°C)"]' in (tmp_path / "rig.yaml").read_text()


def test_a_name_like_an_interpolation_and_a_file_in_capitals_are_taken_as_typed(inspect, tmp_path):
    table = pd.DataFrame(room()[:, [0, 2, 3]], columns=["t (s)", "${price}", "valve"])
    inspect(table)
    inspect(None, "log.csv", "--out", "OTHER.YAML")
    (tmp_path / "OWN.YAML").write_text('{path: log.csv, time: t, states: ["${price}"], inputs: 2}')
    for file in ("OTHER.YAML", "OWN.YAML"):
        assert settings(f"system={file}")["system"]["states"] == ["${price}"]

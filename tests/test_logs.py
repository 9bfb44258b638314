import re

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import koopilot as kp

TABLE = pd.DataFrame(
    {
        "Time (s)": np.arange(12) / 2,
        "Pump": np.arange(12) % 3 - 0.5,
        "Level [°C]": 20.25 + np.arange(12),
    }
)
CLEAN = TABLE.to_csv(index=False)
STAMPS = pd.Timestamp("2024-02-01 23:59:57") + pd.to_timedelta(TABLE["Time (s)"], "s")


def stamped(form):
    return TABLE.assign(**{"Time (s)": STAMPS.dt.strftime(form)}).to_csv(index=False)


def read(tmp_path, content, name="log.csv", **options):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return kp.read_log(
        tmp_path / name, **{"states": "level", "inputs": "pump", "time": "time", **options}
    )


def assert_clean(data):
    assert len(data) == 1 and data.dt == 0.5
    np.testing.assert_array_equal(np.hstack(data.inputs + data.states), TABLE.to_numpy()[:, 1:])


FORMS = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.encode("utf-16"),
    "utf16 unmarked": CLEAN.encode("utf-16-le"),
    "code page": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "spaces and decimal commas": CLEAN.replace(",", " ").replace(".", ","),
    "upper case": CLEAN.upper(),
    "title": "Rig 3, run of 2024-02-01\n\n" + CLEAN,
    "padded title": "Operator,7,\n,,\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,\n"),
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "commented header": "# made by the logger\n# " + CLEAN,
    "units row": CLEAN.replace("\n", "\ns,%,°C\n", 1),
    "quoted": TABLE.to_csv(index=False, quoting=1),
    "iso stamps": stamped("%Y-%m-%dT%H:%M:%S.%f"),
    "day first": stamped("%d/%m/%Y %H:%M:%S.%f"),
    "month first": stamped("%m/%d/%Y %H:%M:%S.%f"),
    "clock": stamped("%H:%M:%S.%f"),
    "milliseconds": (TABLE * [1000, 1, 1]).to_csv(index=False).replace("(s)", "(ms)"),
}


@pytest.mark.parametrize("form", FORMS)
def test_text_as_people_save_it(tmp_path, form):
    assert_clean(read(tmp_path, FORMS[form]))


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "mat", "npz"])
def test_binary_formats(tmp_path, suffix):
    path, arrays = (
        tmp_path / f"log.{suffix}",
        dict(zip(["time", "pump", "level"], TABLE.to_numpy().T, strict=True)),
    )
    {
        "xlsx": lambda: TABLE.assign(**{"Time (s)": STAMPS}).to_excel(
            path, index=False, startrow=2
        ),
        "parquet": lambda: (
            TABLE.assign(**{"Time (s)": STAMPS}).set_index("Time (s)").to_parquet(path)
        ),
        "mat": lambda: savemat(path, arrays | {"gain": 3}),
        "npz": lambda: np.savez(path, **arrays),
    }[suffix]()
    assert_clean(kp.read_log(path, "level", "pump", time="time"))


@pytest.mark.parametrize("cell", ["1,020.25", "1.020,25", "1 020,25", "1\u00a0020,25"])
def test_thousands_beside_a_decimal_mark(tmp_path, cell):
    data = read(tmp_path, f"time;pump;level\n0;1;{cell}\n1;2;7\n2;3;8\n")
    assert data.states[0].ravel().tolist() == [1020.25, 7, 8]


@pytest.mark.parametrize("cell", ["inf", "#DIV/0!", "about 0"])
def test_a_bad_first_row_is_not_taken_for_the_header(tmp_path, cell):
    text = CLEAN.replace("\n0.0,", f"\n{cell},")
    if cell.startswith("about"):
        with pytest.raises(kp.DataError, match="line 2: 'about 0' is not a number"):
            read(tmp_path, text)
    else:
        assert read(tmp_path, text).states[0].ravel().tolist() == list(TABLE.iloc[1:, 2])


def test_positions_without_a_header(tmp_path):
    assert_clean(
        read(tmp_path, TABLE.to_csv(index=False, header=False), states=2, inputs=[1], time=0)
    )


def test_a_sample_time_stored_in_a_column(tmp_path):
    text = TABLE.assign(Ts=[0.5] + [None] * 11).to_csv(index=False)
    assert_clean(read(tmp_path, text, time=None, dt="Ts"))


def test_runs_split_over_files_in_natural_order(tmp_path):
    for run in (10, 2):
        (folder := tmp_path / f"run_{run}").mkdir()
        np.savetxt(folder / "x.csv", np.full((5, 2), run), delimiter=",")
        np.savetxt(folder / "u.csv", np.arange(4))
    data = kp.read_log(tmp_path / "run_*", ["x.csv:0", "x.csv:1"], "u.csv:0", dt=1)
    assert [x[0, 0] for x in data.states] == [2, 10]
    assert data.states[0].shape == (5, 2) and data.inputs[0].shape == (4, 1)


@pytest.mark.parametrize(
    "table, options, lengths",
    [
        (TABLE.drop(index=5), {}, [5, 6]),
        (TABLE.replace(25.25, np.nan), {}, [5, 6]),
        (TABLE.assign(Pump=TABLE["Pump"].mask(TABLE.index == 5)), {}, [6, 6]),
        (TABLE.assign(run=list("aaaabbbbbbbb")), {"episode": "run"}, [4, 8]),
    ],
)
def test_a_gap_is_never_bridged(tmp_path, caplog, table, options, lengths):
    data = read(tmp_path, table.to_csv(index=False), **options)
    assert [len(x) for x in data.states] == lengths
    assert ("is split at 1 gap" in caplog.text) == (not options)


@pytest.mark.parametrize(
    "content, options, cause",
    [
        (CLEAN, {"states": "levle"}, "no column 'levle'"),
        (CLEAN, {"states": 7}, "3 columns"),
        (CLEAN, {"time": None}, "sample time"),
        (CLEAN, {"dt": 0.1}, "step by 0.5"),
        (CLEAN.replace("23.25", "4 oops"), {}, "line 5: '4 oops'"),
        (CLEAN.replace("23.25", "23,25"), {}, "line 5: 4 cells"),
        (CLEAN.replace(",", ";").replace(".25", ",250"), {}, "thousands separator"),
        (TABLE.sample(frac=1, random_state=0).to_csv(index=False), {}, "do not rise"),
        ("", {}, "no rows of numbers"),
        (b"not a workbook", {"name": "log.xlsx"}, "Cannot read"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, content, options, cause):
    with pytest.raises(kp.KoopilotError, match=cause):
        read(tmp_path, content, **options)


def test_the_measured_records_read_the_same_in_each_format(records):
    for stem, other, y, u in (
        ("silverbox/SNLS80mV", "mat", "V2", "V1"),
        ("unbalanced_disk/training-val-test-data", "npz", "th", "u"),
    ):
        text, binary = (
            kp.read_log(records / f"{stem}.{end}", y, u, dt=1) for end in ("csv", other)
        )
        np.testing.assert_allclose(text.states[0], binary.states[0], atol=1e-5)
    steps = kp.read_log(records / "tclab/data_step_test.csv", 2, 1, time=0)
    assert len(steps) == 1 and steps.dt == pytest.approx(1, abs=0.01)
    car = kp.read_log(
        records / "f1tenth_car/*", "trajectory.csv:3", "input.csv:1", time="time.csv:0"
    )
    assert (len(car), len(car.states[0]), car.dt) == (41, 121, 0.025)


def test_the_rest_before_a_log_outlives_a_blank_first_reading(tmp_path):
    (tmp_path / "log.csv").write_text("y,u\n,1\n2,1\n3,1\n4,1\n")
    data = kp.read_log(tmp_path / "log.csv", "y", "u", dt=1, input_before=0)
    assert data.states[0].ravel().tolist() == [2, 2, 3, 4] and data.inputs[0][0] == 0


@pytest.mark.parametrize("options", [{}, {"resample": 4.0}, {"rows": [100, None]}])
def test_a_gap_is_told_by_the_files_own_row(tmp_path, caplog, options):
    t = np.delete(np.arange(1000.0), np.r_[200, 300, 600:800])  # the first two are bridged
    table = pd.DataFrame({"t": t, "y": np.sin(t / 150), "u": np.ones(len(t)) + (t > 50)})
    table.to_csv(tmp_path / "log.csv", index=False)
    kp.read_log(tmp_path / "log.csv", "y", "u", time="t", **options)
    row = int(re.search(r"split at 1 gap.* data row (\d+)", caplog.text)[1])
    assert 598 - options.get("resample", 0) <= row <= 598

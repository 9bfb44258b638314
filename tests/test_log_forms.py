"""Logs as instruments save them. The right values come back, or a message says what is amiss."""

import json
import sys
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from omegaconf import OmegaConf
from scipy.io import savemat

import koopilot as kp
from koopilot.data.formats import text, workbook
from koopilot.pipeline import inspection

K = np.arange(30)
U, Y = (K // 4 % 3 - 0.5), np.round(np.sin(K / 3) + 2.125, 3)
NAMED = {"states": "y", "inputs": "u", "time": "t"}


def lines(stamps=K / 10, form="{t},{u},{y}", header="t,u,y"):
    rows = [form.format(t=t, u=u, y=y, k=k) for k, t, u, y in zip(K, stamps, U, Y, strict=True)]
    return [header] * bool(header) + rows


def read(tmp_path, rows, name="log.csv", **options):
    (tmp_path / name).write_text("\n".join(rows) + "\n", "utf-8")
    return kp.read_log(tmp_path / name, **NAMED | options)


def assert_whole(data, dt=0.1, runs=1):
    assert len(data) == runs and data.dt == pytest.approx(dt, rel=2e-3)
    for x, u in zip(data.states, data.inputs, strict=True):
        np.testing.assert_array_equal(np.c_[x, u], np.c_[Y, U])


DAY = pd.Timestamp("2025-03-04 23:59:59") + pd.to_timedelta(K / 10, "s")
RIGHT = {
    "a name beside its numbered twin": (lines(form="{t},{u},{y},7", header="t,u,y,y.1"), {}, ""),
    "summaries": (
        [*lines(), "", "Average,0.4,2.2", "Count,30,30"],
        {"time": None, "dt": 0.1},
        "left out",
    ),
    "stray text": (["booting", *lines()[:9], "link ok", *lines()[9:], "bye"], {}, "left out"),
    "notes beside": ([row + ",,gain,3" * (i == 5) for i, row in enumerate(lines())], {}, "beside"),
    "settings beside": (
        [("Length,30,," if i < 2 else ",,,") + row for i, row in enumerate(lines(header=""))],
        {"time": 3, "inputs": 4, "states": 5},
        "",
    ),
    "three header rows": (
        ["t,u,y", "Clock,Pump,Level", "ms,V,mm", *lines(100 * K, header="")],
        {},
        "",
    ),
    "numbered channels": (
        ["x,1,2", "second,Volt,Volt", *lines(header="")],
        {"time": 0, "inputs": 1, "states": 2},
        "",
    ),
    "pandas' own header": (
        lines(form="{u},{y}", header="0,1"),
        {"time": None, "dt": 0.1, "inputs": 0, "states": 1},
        "header",
    ),
    "epoch ns": (lines(1_710_000_000_123_456_789 + 100_000_000 * K), {}, "ns since 1970"),
    "epoch us": (lines(1_710_000_000_123_456 + 100_000 * K), {}, "us since 1970"),
    "a unit that is given": (lines(100_000 * K), {"time_unit": "µs"}, ""),
    "a unit from dt": (lines(100 * K), {"dt": 0.1}, "agrees with dt"),
    "camel case": (lines(100 * K, header="elapsedMs,u,y"), {"time": "elapsedMs"}, ""),
    "minutes": (lines(K / 600, header="t [Minutes],u,y"), {}, ""),
    "excel": (lines(45_000.3 + K / 864_000), {}, "Excel"),
    "durations": (lines([str(x) for x in pd.to_timedelta(K / 10, "s")]), {}, ""),
    "minutes and seconds": (lines([f"{t:%M:%S.%f}" for t in DAY]), {}, ""),
    "a date among spaces": (
        lines([f"{t:%Y-%m-%d %H:%M:%S.%f}" for t in DAY], "{t} {u} {y}", "t u y"),
        {},
        "",
    ),
    "newest first": (["t,u,y", *lines(header="")[::-1]], {}, "newest"),
    "late stamps": (lines(K / 10 + 0.08 * (K % 9 == 4)), {"dt": 0.1}, "late or rounded"),
    "labels": (lines(form="t={t} u: {u}\ty:{y}", header="ready"), {}, "left out"),
    "a label a line": (
        "\n".join(lines(form=">u:{u}\n>y:{y}", header="")).split(),
        {"time": None, "dt": 0.1},
        "",
    ),
    "stamped by the monitor": (
        lines([f"{t:%H:%M:%S.%f}"[:-3] for t in DAY], "{t} -> u:{u},y:{y}", ""),
        {"time": "time"},
        "",
    ),
    "a row for each tag": (
        "\n".join(
            lines(form="{t};y;{y};Good\n{t};u;{u};Good", header="t;Tag;Value;Quality")
        ).split(),
        {},
        "each tag",
    ),
}


@pytest.mark.parametrize("form", RIGHT)
def test_a_form_is_read_right_and_guesses_are_told(tmp_path, caplog, form):
    rows, options, notice = RIGHT[form]
    assert_whole(read(tmp_path, rows, **options))
    assert notice in caplog.text and bool(notice) == bool(caplog.text)


@pytest.mark.parametrize(
    "rows, options, cause",
    [
        (lines(header="t,u,y[0]"), {"states": "y[2]"}, "no column 'y.2.'"),
        (lines(header="t,u,y (m)"), {"states": "y (mm)"}, "no column"),
        (
            lines(np.cumsum(np.where(K < 18, 0.1, 0.13))),
            {},
            "changes from 0.1 to 0.13 at data row 18",
        ),
        (lines(np.cumsum(np.where(K < 15, 0.1, 0.3))), {}, "changes from"),
        ("\n".join(lines(form="{t},{u},\n{t}5,,{y}")).split(), {}, "Give `resample`"),
        (
            "\n".join(lines(form="GPS,{t},{u},{y}\nIMU,{t},0,0", header="")).split(),
            {"states": 3, "inputs": 2, "time": 1},
            "GPS, IMU",
        ),
        (lines(), {"time_unit": "fortnights"}, "time_unit"),
        (lines(), {"sheet": "a"}, "not a workbook"),
    ],
)
def test_what_would_be_misread_is_refused(tmp_path, rows, options, cause):
    with pytest.raises(kp.KoopilotError, match=cause):
        read(tmp_path, rows, **options)


@pytest.mark.parametrize(
    "row, notice",
    [("0.7,0.5,-9999", "-9999"), ("0.7,0.5,ovf", "split"), ("0.7,0.5,9.91e37", "missing value")],
)
def test_a_bad_value_marker_splits_the_run(tmp_path, caplog, row, notice):
    data = read(tmp_path, [*lines()[:8], row, *lines()[9:]])
    assert [len(x) for x in data.states] == [7, 22] and notice in caplog.text


def test_a_blank_cell_does_not_shift_a_row_of_spaces(tmp_path):
    rows = lines(form="{t:6.1f}{u:8.2f}{y:8.3f}{k:6d}", header="t u y k")
    rows[8] = rows[8][:6] + " " * 8 + rows[8][14:]
    data = read(tmp_path, rows)
    assert np.array_equal(np.concatenate(data.states)[:, 0], Y) and list(map(len, data.inputs)) == [
        7,
        22,
    ]


@pytest.mark.parametrize("rate, tick", [(60, 0.01), (100, 1.0), (250, 1 / 64)])
def test_a_coarse_clock_gives_the_true_rate_and_only_the_true_gap(tmp_path, rate, tick):
    k = np.r_[:3000, 3700:6000]
    table = pd.DataFrame({"t": np.floor(k / rate / tick + 1e-9) * tick, "u": k % 7, "y": k})
    data = read(tmp_path, table.to_csv(index=False).split())
    assert data.dt == pytest.approx(1 / rate, rel=5e-3) and list(map(len, data.states)) == [
        3000,
        2300,
    ]


def test_labview_segments_are_runs(tmp_path):
    segment = [
        "Channels\t2\t",
        "Delta_X\t0.1\t0.1",
        "***End_of_Header***",
        *lines(form="{t}\t{u}\t{y}", header="t\tu\ty\tComment"),
    ]
    assert_whole(
        read(
            tmp_path,
            ["LabVIEW Measurement", "Writer_Version\t2", "", *segment, "", *segment],
            "a.lvm",
        ),
        runs=2,
    )


@pytest.mark.parametrize(
    "second, options, cause",
    [("t,u,y (mm)", {}, "Convert one"), ("t,y (m),u", {"states": 2, "inputs": 1}, "order differs")],
)
def test_files_must_mean_the_same_by_a_column(tmp_path, second, options, cause):
    for name, header in (("a[1].csv", "t,u,y (m)"), ("b,2.csv", second)):
        (tmp_path / name).write_text("\n".join(lines(header=header)))
    with pytest.raises(kp.DataError, match=cause):
        kp.read_log([tmp_path / "a[1].csv", tmp_path / "b,2.csv"], **NAMED | options)


def test_each_sheet_with_the_columns_is_a_run(tmp_path, caplog):
    table = pd.DataFrame({"t": K / 10, "u": U, "y": Y})
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        pd.DataFrame({"setting": np.arange(99)}).to_excel(book, sheet_name="notes")
        for name in ("first", "second"):
            table.to_excel(book, sheet_name=name, index=False)
    assert_whole(kp.read_log(path, **NAMED), runs=2)
    assert "['notes'] are left out" in caplog.text
    assert_whole(kp.read_log(path, **NAMED, sheet="second"))


def test_arrays_of_runs(tmp_path):
    cells = {
        name: np.array([values, values, None], object)[:2] for name, values in (("u", U), ("y", Y))
    }
    savemat(tmp_path / "cells.mat", cells | {"t": K / 10})
    savemat(
        tmp_path / "structs.mat",
        {"run": np.array([(K / 10, U, Y)] * 2, [(key, object) for key in "tuy"])},
    )
    np.savez(
        tmp_path / "stack.npz",
        t=K / 10,
        u=np.tile(U, (2, 1))[..., None],
        y=np.tile(Y, (2, 1))[..., None],
    )
    np.save(tmp_path / "stack.npy", np.tile(np.c_[K / 10, U, Y], (2, 1, 1)))
    for name in ("cells.mat", "stack.npz"):
        assert_whole(kp.read_log(tmp_path / name, **NAMED), runs=2)
    assert_whole(kp.read_log(tmp_path / "structs.mat", "run.y", "run.u", time="run.t"), runs=2)
    assert_whole(kp.read_log(tmp_path / "structs.mat", "run.1.y", "run.1.u", time="run.1.t"))
    assert_whole(kp.read_log(tmp_path / "stack.npy", 2, 1, time=0), runs=2)


def test_a_mat_file_of_version_7_3(tmp_path):
    with h5py.File(path := tmp_path / "new.mat", "w", userblock_size=512) as file:
        for name, values in {"t": K / 10, "u": U, "y": Y}.items():
            file.create_dataset(name, data=values[None]).attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    assert_whole(kp.read_log(path, **NAMED))


def test_resampling_holds_inputs_interpolates_outputs_and_keeps_gaps(tmp_path):
    seen = np.sort(np.random.default_rng(0).uniform(-0.03, 0.03, 200) + np.arange(200) / 10)
    seen = seen[(seen < 8) | (seen > 11)] - seen[0]
    changes = np.array([0, 2.05, 2.55, 13.35])
    pd.DataFrame({"t": seen, "y": 3 * seen}).to_csv(tmp_path / "y.csv", index=False)
    pd.DataFrame({"t (ms)": 1000 * changes, "u": [1, 5, 2, 7]}).to_csv(
        tmp_path / "u.csv", index=False
    )
    data = kp.read_log(tmp_path / "*.csv", **NAMED, resample=0.1)
    t = np.concatenate(data.states)[:, 0] / 3
    assert len(data) == 2 and not np.any((t > 8.05) & (t < 10.95))
    np.testing.assert_allclose(t, np.round(t, 1), atol=1e-9)
    assert np.array_equal(
        np.concatenate(data.inputs)[:, 0],
        np.array([1, 5, 2, 7])[np.searchsorted(changes, t + 1e-6) - 1],
    )


def test_thinning_filters_out_what_would_alias(tmp_path):
    t = np.arange(5000) / 1000
    table = pd.DataFrame({"t": t, "u": t // 1, "y": t + np.sin(2 * np.pi * 97 * t)})
    data = read(tmp_path, table.to_csv(index=False).split(), resample=0.01)
    np.testing.assert_allclose(data.states[0][15:-15, 0], t[::10][15:-15], atol=1e-3)


@pytest.mark.parametrize("only_changes", [False, True])
def test_thinning_averages_a_switching_input(tmp_path, only_changes):
    k = np.arange(401)
    on = k % 25 < np.where(k < 200, 13, 5)
    relay = np.where(only_changes & (np.diff(on, prepend=False) == 0), np.nan, 100.0 * on)
    table = pd.DataFrame({"t": k / 10, "u": relay, "y": np.sin(k / 90)})
    data = read(tmp_path, table.to_csv(index=False).split(), resample=2.5)
    assert data.inputs[0][:16, 0] == pytest.approx([52] * 8 + [20] * 8)


@pytest.mark.parametrize("form", ['{t},[{u}],"[{y}, {k}]"', "{t},{u},[ {y}  {k} ]"])
def test_cells_that_hold_lists_are_several_columns(tmp_path, form):
    rows = lines(form=form, header="t,u,y (m)")
    data = read(tmp_path, rows)
    assert np.array_equal(data.states[0], np.c_[Y, K]) and data.inputs[0][5] == U[5]
    assert data.state_names == ("y[0] (m)", "y[1] (m)")
    rows[7] = "0.6,1,[2]"
    with pytest.raises(kp.DataError, match="line 8: a list of 1"):
        read(tmp_path, rows)


def test_a_time_unit_that_contradicts_the_header_is_told(tmp_path, caplog):
    assert read(tmp_path, lines(header="t (s),u,y"), time_unit="ms").dt == pytest.approx(1e-4)
    assert "names the unit s, but `time_unit` says ms" in caplog.text


def test_a_large_file_reads_as_a_small_one_does(tmp_path, monkeypatch):
    k = np.arange(9000)
    table = pd.DataFrame(
        {"t": 1_710_000_000 * 10**9 + 10**7 * k, "u": k % 5 / 3, "note": "ok", "y": np.sin(k)}
    )
    rows = ["Rig 3", *table.assign(y=table.y.mask(k == 7000)).to_csv(index=False).split()]
    for ending in ([], ["Mean,1,,1"]):
        quick = read(tmp_path, rows + ending)
        with monkeypatch.context() as patch:
            patch.setattr(text, "HEAD", 10**9)
            slow = read(tmp_path, rows + ending)
        assert quick.dt == slow.dt == 0.01 and list(map(len, quick.states)) == [7000, 1999]
        assert np.array_equal(np.concatenate(quick.states), np.concatenate(slow.states))
    monkeypatch.setattr(text, "_labelled", None)  # only the slow way calls it
    assert read(tmp_path, rows).dt == 0.01


def test_a_workbook_that_unpacks_to_too_much_is_refused_unread(tmp_path, monkeypatch):
    monkeypatch.setattr(workbook, "MOST_BYTES", 1e6)
    with zipfile.ZipFile(tmp_path / "big.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", " " * 3_000_000)
    with pytest.raises(kp.DataError, match="holds 3 MB"):
        kp.read_log(tmp_path / "big.xlsx", **NAMED)


CLOCKS = {
    "t": K / 10,
    "t (ms)": 100 * K,
    "t/us": 100_000 * K,
    "t ": 1_700_000_000_000 + 100 * K,
    "T": [f"{t:%Y-%m-%dT%H:%M:%S.%f}" for t in DAY],
    " t": [f"{t:%H:%M:%S.%f}" for t in DAY],
}


@settings(
    max_examples=300,
    deadline=None,
    derandomize=True,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(
    clock=st.sampled_from(list(CLOCKS)),
    delimiter=st.sampled_from([",", ";", "\t", "  ", "|", ", "]),
    order=st.permutations("tuyk"),
    above=st.lists(
        st.sampled_from(["Rig 3", "", "# made 2025-01-02", "gain{d}2.5", "Rate{d}10{d}Hz"]),
        max_size=3,
    ),
    below=st.lists(st.sampled_from(["", "Done", "Mean{d}1{d}2{d}3", "# end"]), max_size=2),
    stray=st.sampled_from([None, "", "reset", "# pause"]),
    flags=st.sets(
        st.sampled_from(["commas", "reversed", "trailing", "crlf", "quoted", "commented"])
    ),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_any_mix_of_forms_comes_back_exactly_or_is_refused(
    tmp_path, clock, delimiter, order, above, below, stray, flags, encoding
):
    columns = {"t": CLOCKS[clock], "u": U, "y": Y, "k": K * K}
    rows = [[str(columns[key][i]) for key in order] for i in K[:: -1 if "reversed" in flags else 1]]
    if "commas" in flags and "," not in delimiter:
        rows = [[cell.replace(".", ",") for cell in row] for row in rows]
    rows.insert(0, [clock if key == "t" else key for key in order])
    quote = '"' * ("quoted" in flags)
    body = [
        delimiter.join(quote + cell + quote for cell in row) + delimiter * ("trailing" in flags)
        for row in rows
    ]
    body[0] = "# " * ("commented" in flags and not quote) + body[0]
    body[12:12] = [] if stray is None else [stray]
    content = (
        [line.format(d=delimiter) for line in above]
        + body
        + [line.format(d=delimiter) for line in below]
    )
    (path := tmp_path / "log.txt").write_bytes(
        ("\r\n" if "crlf" in flags else "\n").join(content).encode(encoding)
    )
    try:
        data = kp.read_log(path, "y", "u", time=clock.strip())
    except kp.KoopilotError:
        assert above or below or stray or "commas" in flags, "a plain table was refused"
    else:
        assert_whole(data)


@settings(
    max_examples=200,
    deadline=None,
    derandomize=True,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(
    st.lists(
        st.lists(
            st.sampled_from(
                ["t", "u", "y", "", "0", "1", "2.5", "1,5", "nan", "#", "y:1", "10:00:01", '"']
            ),
            max_size=4,
        ),
        max_size=8,
    ),
    st.sampled_from([",", " ", ";"]),
    st.sampled_from([None, 0.5]),
)
def test_no_text_gives_another_kind_of_error(tmp_path, rows, delimiter, resample):
    for options in (NAMED, {"states": 1, "inputs": (), "time": 0}):
        try:
            data = read(tmp_path, map(delimiter.join, rows), resample=resample, **options)
        except kp.KoopilotError as error:
            assert "Cannot read" not in str(error)
        else:
            assert data.dt > 0


def test_inspect_describes_a_log_and_writes_a_file_that_reads_it(tmp_path, monkeypatch, capsys):
    angle = np.round((K * 0.29 + np.sin(K) / 99) % (2 * np.pi), 3)
    table = pd.DataFrame(
        {"time(ms)": 100 * K, "größe [m]": Y, "drive": U, "angle": angle, "mode": "auto"}
    )
    table.drop(index=12).replace(Y[3], -9999).to_csv(tmp_path / "my log.csv", index=False)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["inspect", "my log.csv"])
    (tmp_path / "rig.yaml").write_text("mine")
    inspection.main()
    said = capsys.readouterr().out
    assert all(
        part in said
        for part in ("sample time 0.1 s, 1 gap", "-9999", "angle that wraps", "rig-2.yaml")
    )
    assert (tmp_path / "rig.yaml").read_text() == "mine" and (
        tmp_path / "rig-2.png"
    ).stat().st_size > 5000
    guessed = OmegaConf.to_container(OmegaConf.load("rig-2.yaml"))
    assert guessed.pop("control")["u_max"] == [1.5]
    data = kp.read_log(**guessed)
    assert (data.state_names, data.input_names, data.dt) == (
        ("größe [m]", "angle"),
        ("drive",),
        0.1,
    )


def test_an_empty_column_is_named(tmp_path):
    with pytest.raises(kp.DataError, match="'y' is empty"):
        read(tmp_path, lines(form="{t},{u},"))


FRAME = pd.DataFrame({"t": K / 10, "u": U, "y": Y})
RECORDS = FRAME.to_dict("records")
DOCUMENTS = {
    "lines": FRAME.to_json(orient="records", lines=True) + '{"t": 3.0, "u',
    "records": json.dumps({"rig": {"name": "oven", "gains": [1, 2]}, "samples": RECORDS}, indent=1),
    "columns": json.dumps(FRAME.to_dict("list") | {"limits": [0, 1]}),
    "numbered": FRAME.to_json(),
    "split": FRAME.to_json(orient="split"),
    "text": FRAME.astype(str).to_json(orient="records"),
}


@pytest.mark.parametrize("form", DOCUMENTS)
def test_json_is_read_in_its_usual_forms(tmp_path, form):
    data = read(tmp_path, [DOCUMENTS[form]], "log.json")
    assert data.dt == pytest.approx(0.1) and len(data) == 1
    np.testing.assert_array_equal(np.c_[data.states[0], data.inputs[0]], np.c_[Y, U])


def test_json_may_hold_several_runs_or_nested_records(tmp_path):
    rows = FRAME.to_numpy().tolist()
    runs = read(
        tmp_path, [json.dumps({"a": rows, "b": rows[:9]})], "a.json", states=2, inputs=1, time=0
    )
    assert [x[:, 0].tolist() for x in runs.states] == [Y.tolist(), Y[:9].tolist()]
    nested = [json.dumps({"t": t, "in": {"u": u}, "y": [y, -y]}) for t, u, y in rows]
    data = read(tmp_path, nested, "b.jsonl", inputs="in.u")
    np.testing.assert_array_equal(data.states[0], np.c_[Y, -Y])
    with pytest.raises(kp.DataError, match="line 2: this is not JSON"):
        read(tmp_path, ["[", "{t: 1}]"], "c.json")


@pytest.mark.parametrize(
    "rows, notice",
    [
        (['"t" "u" "y"', *(f'"{k + 1}" {k / 10} {U[k]} {Y[k]}' for k in K)], "row names"),
        (lines(form="run{k},{t},{u},{y}"), "row names"),
        ([*lines(), "3.0,0.5,Sensor Fault", "3.1,0.5,1"], "'Sensor Fault'"),
    ],
)
def test_row_names_and_status_words_are_told(tmp_path, caplog, rows, notice):
    np.testing.assert_array_equal(read(tmp_path, rows).states[0][:30, 0], Y)
    assert notice in caplog.text


def test_events_above_the_table_are_no_header(tmp_path, caplog):
    rows = ["pump: 1.0 on 2", *lines(form="{t} {y}", header="")]
    data = read(tmp_path, rows, states=1, inputs=(), time=0)
    assert data.state_names == ("column 1",) and "above the table" in caplog.text


def test_a_duration_may_pass_a_day(tmp_path):
    stamps = [f'"{pd.Timedelta(hours=3 * k).to_pytimedelta()}"' for k in K.tolist()]
    data = read(tmp_path, lines(stamps))
    assert data.dt == 3 * 3600 and len(data.states[0]) == 30


def test_a_labview_file_may_be_shorter_than_its_settings(tmp_path):
    block = [
        f"{name}\t1\t1\t" for name in ("Channels", "Samples", "X0", "Delta_X", "Gain", "Range")
    ]
    top = ["LabVIEW Measurement\t", "Writer_Version\t2", "***End_of_Header***", *block]
    table = lines(form="{t}\t{u}\t{y}", header="X_Value\tu\ty\tComment")[:4]
    data = read(tmp_path, [*top, "***End_of_Header***\t\t", *table], "a.lvm", time="X_Value")
    np.testing.assert_array_equal(data.states[0][:, 0], Y[:3])


def test_a_format_that_is_not_read_is_named(tmp_path):
    with h5py.File(tmp_path / "log.h5", "w") as file:
        file["y"] = Y
    with pytest.raises(kp.DataError, match="is an HDF5 file"):
        kp.read_log(tmp_path / "log.h5", "y", dt=1)


ODDITIES = [
    '"open',
    '"a;b"',
    '""',
    "",
    "nan",
    "NA",
    "1.500",
    "1,5",
    "Fault",
    "1e3",
    "inf",
    " 2 ",
    "1_0",
]


@settings(
    max_examples=150, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck)
)
@given(
    st.sampled_from([None, ",", "."]),
    st.sampled_from(["{:.3f}", "{:.0f}", '"{:.1f}"']),
    st.lists(
        st.tuples(st.integers(22, 29), st.integers(1, 3), st.sampled_from(ODDITIES)), max_size=3
    ),
)
def test_a_file_reads_the_same_on_the_fast_path_and_the_slow(tmp_path, decimal, number, changes):
    cells = [[str(k), number.format(k % 3), number.format(1 + Y[k]), "ok"] for k in K]
    for row, column, cell in changes:
        cells[row][column] = cell
    found = []
    for head in (200, 10**9):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(text, "HEAD", head)
            try:
                data = read(tmp_path, ["t;u;y;note", *map(";".join, cells)], decimal=decimal)
                found.append([run.tolist() for run in data.states + data.inputs])
            except kp.DataError:
                found.append("refused")
    assert found[0] == found[1]

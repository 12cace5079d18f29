"""Tables as people save them, logs with dates, and what is said of the parts that are skipped."""

import datetime

import numpy as np
import pandas as pd
import pytest

import hybridflow as hf
from hybridflow.cli import main
from hybridflow.io.measurements import read_measurements

WALLS = {"x": hf.Axis((0, 1), 8, False)}
X = WALLS["x"].coordinates()


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "log.csv").write_bytes(text.encode(encoding))
        return tmp_path / "log.csv"

    return save


def profile(path, axis=WALLS["x"], **more):
    initial = {"u": {"file": path, **more}}
    problem = hf.Problem(["dt(u) = -u"], {"x": axis}, {"u": "scalar"}, initial=initial)
    return problem.initial_state()[0, 0].numpy()


def random_form(random, heading, unit, arguments, values):
    """The text and the encoding of a table with these two columns, in one of many forms."""

    def pick(*options):
        return options[random.integers(len(options))]

    separator, decimal = pick(*((s, d) for s in (",", ";", "\t", "  ", "|") for d in ".,"))
    is_quoted = separator == decimal or pick(False, False, True)
    form, minus = pick("{:.4f}", "{:.9e}", "{:+.5f}"), pick("-", "-", "−")

    def cell(x):
        return x if isinstance(x, str) else form.format(x).replace(".", decimal)

    columns = [[heading, unit, *map(cell, arguments)]]
    columns += [[pick("u", "u (°C)", "u [K]"), "°C", *(cell(x) for x in values)]]
    columns[1][2:] = [minus + x[1:] if x[0] == "-" else x for x in columns[1][2:]]
    if separator == "  ":
        columns[1][0] = "u"
        is_quoted |= " " in columns[0][2]
    elif pick(False, True):
        columns += [["Remarks", "", *(pick("", "door open", "see 3") for _ in values)]]
    if pick(False, True):
        name = pick("Scan", "index", "No.", *[""] * (separator != "  "))
        columns.insert(0, [name, "-", *map(str, range(1, 1 + len(values)))])
    rows = [separator.join(f'"{x}"' if is_quoted else x for x in row) for row in zip(*columns)]
    rows.insert(4, pick("", "   ", "# recalibrated", rows[0]))
    rows = [rows[0], *rows[pick(1, 2) :], *pick([], ["", ""], [f"Total{separator}7"])]
    titles = pick([], ["Run 7, north wall", ""], ["# Exported: 2026-01-31 12:00"], ["sep=;"])
    text = pick("\n", "\r\n", "\r").join(titles + rows)
    return text, pick("utf-8", "utf-8-sig", "utf-16", *["cp1252"] * (minus == "-"))


@pytest.mark.parametrize("seed", range(30))
def test_a_table_in_any_form_is_read_back(seed, saved):
    random = np.random.default_rng(seed)
    hours = np.cumsum(random.integers(1, 20, 7)) / 4
    hours, values = hours - hours[0], random.normal(0, 300, 7).round(2)
    dates = [datetime.datetime(2026, 1, 30, 21) + datetime.timedelta(hours=x) for x in hours]
    forms = "%Y-%m-%dT%H:%M:%SZ", "%d.%m.%Y %H:%M", "%m/%d/%y %I:%M %p", "%d %b %Y %H:%M", "%X"
    form = forms[seed // 2 % len(forms)]
    times, unit = ([x.strftime(form) for x in dates], "h") if seed % 2 else (hours, None)
    path = saved(*random_form(random, "time", "h", times, values))
    assert hf.Table(path, unit=unit).rows.T.tolist() == [hours.tolist(), values.tolist()]
    times, measured = read_measurements(path, ["u"], unit)
    assert times.tolist() == hours.tolist() and measured["u"].tolist() == values.tolist()
    x = np.linspace(1, 0, 9)
    assert profile(saved(*random_form(random, "x", "m", x, 3 - 8 * x))) == pytest.approx(3 - 8 * X)


@pytest.mark.parametrize(
    ("text", "options", "times"),
    [
        (",time,P\n0,0,5\n1,0.1,7\n", {"column": "P"}, [0, 0.1]),
        (",time,P\n3,0,5\n8,0.1,7\n", {"column": "P"}, [0, 0.1]),
        ("sample_time,T,P\n0,1,5\n10,2,7\n", {"column": "P"}, [0, 10]),
        ("Scan time (s),T,P\n0,1,5\n10,2,7\n", {"column": "P"}, [0, 10]),
        ("Sample No.,time,P\n3,1,5\n4,2,7\n", {"column": "P"}, [1, 2]),
        ("Scan,P,time_s\n1,5,0.1\n2,7,0.2\n", {}, [0.1, 0.2]),
        ("#,T,k\n1,300,5\n2,400,7\n", {}, [300, 400]),
        ("x,T\n0,5\n1,7\n", {}, [0, 1]),
        ("day,a,P\n0,1,5\n1,2,7\n", {"column": "P"}, [0, 1]),
        ("1,0.1,5\n2,0.2,7\n", {"column": 3, "argument": 2}, [0.1, 0.2]),
        ('t,P,note\n0,5,"\n1,,"\n2,7,"\n', {}, [0, 2]),
        ('"Time\n(s)",P,note\n0,5,"door\nopen"\n2,7,\n', {}, [0, 2]),
        ("Date;Time;P\n31.01.2026;23:30;5\n01.02.2026;00:30;7\n", {"unit": "min"}, [0, 60]),
        ("2026-03-29T01:00+01:00,5\n2026-03-29T04:00+02:00,7\n", {"unit": "hours"}, [0, 2]),
        ("2026-01-02,5\n2026-01-04,7\n", {"unit": "d", "start": datetime.date(2026, 1, 1)}, [1, 3]),
        ("1/2/2026 9:00,5\n1/2/2026 10:00,7\n", {"unit": "h", "start": "08:30"}, [0.5, 1.5]),
        ("23:59:59,5;5\n00:00:01,0;7\n", {"unit": "s"}, [0, 1.5]),
    ],
)
def test_the_times_are_found(text, options, times, saved):
    assert hf.Table(saved(text), **options).rows.T.tolist() == [times, [5, 7]]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("1,0.1,5\n2,0.2,7\n", {"column": 3}, "may be the column 1, or be the column 2"),
        ("Scan,P\n1,5\n2,7\n", {}, "if that only numbers the rows"),
        ("P,time\n5,0\n7,2\n", {}, "may be the column 'P', or be the column 'time'"),
        ("t,P\nabout 0,5\n1,6\n2,7\n", {}, "line 2"),
        ("0\t1,250\n1\t2,500\n", {}, "1,250 may be 1.25 or 1250"),
        ("01/02/2026,5\n01/03/2026,7\n", {"unit": "d"}, "day or its month first.* 28 or 1 d"),
        ("10:00,5\n35:00,7\n", {"unit": "s"}, "or minutes and seconds"),
        ("date,hour,P\n2026-01-31,1,5\n2026-01-31,2,7", {"unit": "h", "column": 3}, "time of day"),
        ("0,5\n1,7\n", {"unit": "h"}, "unit and start are for dates"),
        ("t a b\n0 1 2\n1 3\n2 4 5\n", {"column": "a"}, "Line 3 .* lacks a cell"),
        ("t,P\n0,1,5\n1,2,5\n", {"column": "P"}, "save it with semicolons"),
    ],
)
def test_a_table_with_two_readings_or_a_fault_is_refused(text, options, message, saved):
    with pytest.raises(hf.InputError, match=message):
        hf.Table(saved(text), **options)


def test_measurements_in_a_frame_may_have_dates():
    dates = pd.to_datetime(["2026-01-31 23:00", "2026-02-01 01:30"])
    for data in (pd.DataFrame({"u": [1.0, 2]}, dates), {"t": dates.to_numpy(), "u": [1, 2]}):
        assert read_measurements(data, ["u"], "h", "2026-01-31 22:00")[0].tolist() == [1, 3.5]
        with pytest.raises(hf.InputError, match='unit = "h"'):
            read_measurements(data, ["u"])


def test_the_positions_of_a_profile_are_never_ignored(saved, tmp_path):
    def columns(x):
        return saved("depth,u\n" + "".join(f"{a},{2 * a}\n" for a in x))

    x = np.linspace(0, 1, 8) ** 2
    assert profile(columns(X)) == pytest.approx(2 * X)
    assert profile(columns(np.linspace(0, 1, 5))) == pytest.approx(2 * X)
    assert profile(columns(x), axes={"x": "depth"}) == pytest.approx(2 * X)
    with pytest.raises(hf.InputError, match=r"may hold the positions, or .* on the grid"):
        profile(columns(x))
    np.savez(tmp_path / "u.npz", x=x, u=2 * x)
    assert profile(tmp_path / "u.npz") == pytest.approx(2 * X)
    np.savez(tmp_path / "u.npz", k=1 + X, u=x)
    assert profile(tmp_path / "u.npz") == pytest.approx(x)


def test_a_square_array_on_another_grid_needs_the_order_of_its_axes(tmp_path):
    def start(initial):
        domain = {"x": WALLS["x"], "y": WALLS["x"]}
        return hf.Problem(["dt(u) = -u"], domain, {"u": "scalar"}, initial=initial).initial_state()

    path, x, y = tmp_path / "u.npz", np.linspace(0, 1, 5), np.linspace(-1, 2, 5)
    for indexing, axes in (("xy", {"y": "y", "x": "x"}), ("ij", {"x": "x", "y": "y"})):
        across, up = np.meshgrid(x, y, indexing=indexing)
        np.savez(path, x=x, y=y, u=across + 3 * up)
        found = start({"u": {"file": path, "axes": axes}})[0, 0].numpy()
        assert found == pytest.approx(X[:, None] + 3 * X)
    for initial in (path, {"u": {"file": path}}):
        with pytest.raises(hf.InputError, match=r"default meshgrid, or .* indexing='ij'"):
            start(initial)


@pytest.mark.filterwarnings("ignore::hybridflow.HybridflowWarning")
def test_check_names_what_is_skipped(saved, tmp_path, capsys):
    saved("North wall\nNo,when,P,note\n,,W,\n1,2026-01-01,5,ok\n2,2026-01-02,,\n3,2026-01-03,7,\n")
    (tmp_path / "case.toml").write_text(
        'equations = ["dt(u) = lap(u) + P(t)*u/99"]\ndomain.x = { bounds = [0, 1], points = 8 }\n'
        'fields.u = "scalar"\ninitial.u = "sin(2*pi*x)"\ntime = { tau = 1, steps = 2 }\n'
        'parameters.P = { table = "log.csv", unit = "h", start = 2026-01-01T06:00:00 }'
    )
    main(["check", str(tmp_path / "case.toml")])
    lines = [
        x.split("skipped ")[1] for x in capsys.readouterr().out.splitlines() if "skipped " in x
    ]
    wanted = ["line 1", "line 3", "the column 'No'", "the column 'note'", "line 5"]
    assert [x.split(" (")[0] for x in lines] == wanted

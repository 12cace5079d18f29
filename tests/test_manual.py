"""The manual's code runs, and the examples are what they say."""

import re
import shlex
import subprocess
import tomllib

import numpy as np
import pytest
from scipy import special

import hybridflow as hf
from helpers import ROOT, errors_after_window, example, size
from hybridflow import cases
from hybridflow.analysis.figures import plots
from hybridflow.cli import main

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:The guard fell back")]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), flags=re.S)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.stem)
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(plots, "FRAMES", 3)
    code = "\n".join(blocks(page, "python"))
    if page.stem == "README":
        code += "assert len(hf.Trajectory('mound.h5')) == 11"
    if page.stem == "tutorial":  # By the slab's exact series, its core reaches 400 K at 522 s.
        code += "assert 518 < sweep.stop_times[1] < run.times[-1] < sweep.stop_times[0] < 526"
    exec(compile(code, str(page), "exec"), {})


def test_the_manuals_case_file_runs(tmp_path):
    (text,) = (text for page in PAGES for text in blocks(page, "toml"))
    (tmp_path / "case.toml").write_text(text)
    main(["run", str(tmp_path / "case.toml"), "--iterations", "0", "--out", str(tmp_path)])
    assert hf.Trajectory(tmp_path / "hybrid.h5").times[-1] == pytest.approx(2)


COMMANDS = [line for page in PAGES for text in blocks(page, "sh") for line in text.splitlines()]


@pytest.mark.parametrize("command", COMMANDS)
def test_a_command_of_the_manual_works(command, tmp_path, monkeypatch):
    """Ours run, here without their launcher. An installer's must name what exists."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(plots, "FRAMES", 3)
    words = shlex.split(command, comments=True)
    if "hybridflow" in words:
        main(words[words.index("hybridflow") + 1 :])
    elif words[0] == "make":
        subprocess.run([*words, "--dry-run"], cwd=ROOT, check=True, capture_output=True)
    elif words[0] == "apt-get":
        assert " ".join(words[2:]) in (ROOT / "Makefile").read_text()
    else:
        project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
        assert "pip" in words
        assert set(re.findall(r"\[(.*)]", command)) <= project["optional-dependencies"].keys()


def test_the_manuals_tables_say_where_they_come_from():
    text = "\n".join(page.read_text() for page in PAGES)
    tables = re.findall(r"<!-- (?!end)\w+ -->(.*?)<!-- end -->", text, flags=re.S)
    assert tables
    assert all(re.search(r"`make figures ONLY=\w+` at \w{7}.*, on .* cores", x) for x in tables)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`.*?`", "", page.read_text(), flags=re.S)
    assert all((page.parent / link).exists() for link in re.findall(r"\]\(([^)#]+)", prose))


@pytest.mark.parametrize(
    "path", sorted((ROOT / "examples" / "cases").glob("*.toml")), ids=lambda p: p.stem
)
def test_an_example_case_has_a_residual_that_sees_its_priors_error(path):
    case = cases.load(path)
    model = case.model()
    start = model.parts.stepper.project(*[case.problem.initial_state()] * 2, 0.0)
    truth = hf.reference(model, 1, substeps=4, progress=False).state(1)
    predicted = model.step(start)
    residual = case.problem.space.residual(case.tau)(start, predicted)
    assert size(residual) == pytest.approx(size(predicted.numpy() - truth), rel=0.25)


def test_burgers_between_walls_against_cole_hopf():
    case = cases.load(ROOT / "examples" / "cases" / "burgers_walls.toml")
    x, t, nu = case.problem.coordinates()["x"], case.tau * case.steps, 0.01
    n = np.arange(1, 80)[:, None]
    terms = 2 * special.ive(n, 1 / (2 * np.pi * nu)) * np.exp(-nu * (n * np.pi) ** 2 * t)
    potential = special.ive(0, 1 / (2 * np.pi * nu)) + (terms * np.cos(n * np.pi * x)).sum(0)
    exact = 2 * np.pi * nu * (n * terms * np.sin(n * np.pi * x)).sum(0) / potential
    model = case.model()
    model.fit(case.window, case.window, iterations=0, progress=False)
    options = {"every": case.steps, "progress": False}
    hybrid, prior = (
        model.rollout(case.steps, corrected=c, **options)["u"][-1] for c in (True, False)
    )
    assert size(hf.reference(model, case.steps, **options)["u"][-1] - exact) < 1e-6
    assert size(hybrid - exact) < size(prior - exact) / 20


def test_the_sampled_mounds_gain():
    script = example("many_mounds")
    model = script["make_model"]()
    model.fit(1, 1, initial=script["mounds"], iterations=0, progress=False)
    prior, hybrid = errors_after_window(model, 1, 3, initial=script["unseen"](model.problem))
    assert prior.mean() > 10 * hybrid.mean()


def test_gradients_move_a_flat_bed_towards_the_true_one():
    script = example("sea_bed")
    measured = script["records"](script["channel"](96, script["true_depth"]))
    x, depth, _ = script["recover"](measured, 6)
    truth = script["true_depth"](x)
    assert size(depth - truth) < 0.7 * size(script["DEEP"] - truth)

"""The manual's examples run, and its links lead somewhere."""

import re
import shlex

import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser
from support import ROOT, settings

import koopilot as kp
from koopilot.pipeline.schema import build

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def commands():
    for page in (page for page in PAGES if page.name != "own_method.md"):  # it has its own test
        for line in "".join(blocks(page, "sh")).replace("\\\n", "").splitlines():
            if found := re.match(r"(?:koopilot|python run\.py) (?:-m )?([^-].*)", line):
                yield found[1]


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
@pytest.mark.long
def test_the_python_examples_run(page, fit_once, tmp_path, monkeypatch):
    monkeypatch.setattr(kp.Oblique, "fit", fit_once)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    names = {}
    exec("\n".join(blocks(page, "python")), names)
    assert names["model"].training.validation_error < 0.03


@pytest.mark.parametrize("line", list(commands()))
def test_the_commands_name_real_settings(line, monkeypatch):
    monkeypatch.chdir(ROOT)
    line = line.replace("=rig.yaml", "=examples/flexible_arm.yaml")  # koopilot-inspect writes it
    words = shlex.split(line, comments=True)
    first_job = [
        f"{o.key_or_group}={next(o.sweep_string_iterator())}" if o.is_sweep_override() else word
        for word, o in zip(words, OverridesParser.create().parse_overrides(words), strict=True)
    ]
    job = settings(*first_job)
    assert all(build(f"{block}.", job[block]) for block in ("system", "model", "task"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [
                re.sub(r"[^\w-]", "", h.lower().replace(" ", "-")) for h in headings
            ], anchor

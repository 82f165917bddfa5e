"""The manual's commands and snippets, run in order at a small size."""

import re
import shlex

import pytest
from support import ROOT

from experiments import tables

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
SMALL = {
    "generate": ["mesh.resolution=4", "case.n_train=6", "case.n_test=2", "sampling.refine=0"],
    "train": ["trainer.max_steps=2", "report=false"],
    "inspect": ["modes=1"],
}


def blocks(language):
    return [
        block
        for page in PAGES
        if page.name != "tutorial.md"  # which needs CalculiX, and is run in test_runs.py
        for block in re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    ]


@pytest.mark.filterwarnings("ignore::greenop.InputWarning")
def test_commands_and_snippets_run(cli):
    commands = [
        shlex.split(line, comments=True)
        for block in blocks("bash")
        for line in block.splitlines()
        if line.startswith("greenop")
    ]
    assert len(commands) > 8
    for _, command, *arguments in commands:
        generates = command == "train" and not any(text.startswith("data.train=") for text in arguments)
        cli(command, *arguments, *SMALL.get(command, []), *SMALL["generate"] * generates)
    names = {}
    for block in blocks("python"):
        exec(block.replace("max_steps=300", "max_steps=40"), names)  # noqa: S102
    assert abs(names["batch"] - names["u"]).mean() < 0.1 * abs(names["u"]).mean()


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), (page.name, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(encoding="utf-8"), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings], (
                    page.name,
                    anchor,
                )


def test_the_pages_show_the_stored_results():
    for page in tables.PAGES:
        text = page.read_text(encoding="utf-8")
        assert tables.filled(text) == text, page

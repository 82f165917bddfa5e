import os
import sys

import pytest
from support import ROOT

from greenop.cli import usage
from greenop.cli.config import choices
from greenop.cli.process import environment


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("trian", "Did you mean train?"),
        ("train modle=paper", "Did you mean model?"),
        ("train trainer.max_step=5", "Did you mean trainer.max_steps?"),
        ("train max_steps=5", "Did you mean trainer.max_steps?"),
        ("train trainer.lr=0.1", "Did you mean optimizer.lr?"),
        ("train model=fno model.chanels=3", "Did you mean model.channels?"),
        ("train data.load=loads.csv", "Did you mean data.loads?"),
        ("train case=plaet", "Did you mean plate?"),
        ("train output=here", "Did you mean out?"),
        ("predict operater=run", "Did you mean operator?"),
        ("train case=package sampling.f={lid:grf}", "+sampling.f="),
        ("train --out DIR", "Write out=DIR."),
        ("train --out=DIR", "Write out=DIR."),
        ("train out = DIR", "Write out=DIR."),
        ("train --max-steps 5", "Write trainer.max_steps=5."),
        ("train --resume seed=1", "Write resume=true."),
        ("train --multirn", "Did you mean --multirun?"),
    ],
)
def test_a_slip_gets_the_right_spelling(cli, line, hint):
    err = cli(*line.split(), status=2).err
    assert hint in err and err.startswith("greenop: error:") and err.count("\n") == 1


def test_a_bare_path_gets_its_key(cli, tmp_path):
    for name in ("my data", "out"):
        (tmp_path / name).mkdir()
    assert "Write data.train='my data'." in cli("check", "my data", status=2).err
    assert "Write operator=." in cli("export", ".", "out=op.npz", status=2).err
    assert "Write out=DIR." in cli("train", "out", "DIR", status=2).err


def test_a_word_like_no_other_gets_no_guess(cli):
    assert "Did you mean" not in cli("train", "trainer.zzz=1", status=2).err


def test_a_refusal_from_a_job_stands_alone_and_leaves_the_process_as_it_was(cli):
    before = dict(os.environ), list(sys.argv)
    assert cli("evaluate", status=2).err == "greenop: error: Name the samples: data.test=DIR.\n"
    with environment(GREENOP_ONE="1"):
        os.environ["GREENOP_TWO"] = os.environ.pop("PATH")
    assert (dict(os.environ), sys.argv) == before


def test_help_lists_a_case_that_has_only_its_config(monkeypatch, tmp_path):
    assert all(path.stem in usage.text("train") for path in (ROOT / "conf/model").iterdir())
    (tmp_path / "case").mkdir()
    (tmp_path / "case/turbine.yaml").touch()
    monkeypatch.setattr(choices, "config_folder", lambda: tmp_path)
    assert "turbine" in usage.text("train")

import pytest

from experiments.examples import inverse, semilinear, uncertainty
from experiments.examples.square import Square


@pytest.fixture(scope="module")
def small():
    return Square(resolution=14)


def test_a_source_is_recovered_from_sensors(small, tmp_path):
    assert inverse.run(small, tmp_path / "p.png")["source"] < 0.25
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


def test_uncertainty_is_propagated(small, tmp_path):
    assert max(uncertainty.run(small, tmp_path / "p.png", batches=4).values()) < 0.03


def test_a_semilinear_problem_is_solved(small, tmp_path):
    found = semilinear.run(small, tmp_path / "p.png")
    assert found["solution"] < 0.03 and found["solution without the cubic term"] > 0.3

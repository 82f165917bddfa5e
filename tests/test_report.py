"""The report's numbers, and its page in a real browser."""

import json
import re

import numpy as np
import pytest
from browser import chromium
from support import ROOT
from test_transfer import slit

import greenop
from greenop.analysis.metrics import Solved, errors
from greenop.analysis.report import Report
from greenop.analysis.sketch import Sketch, facet_owners
from greenop.analysis.solver import Completed
from greenop.analysis.wording import percent
from greenop.analysis.yardsticks import reference_errors
from greenop.geometry.domain import Domain
from greenop.geometry.mesh import measures
from greenop.geometry.shapes import ball, box
from greenop.io.samples import Samples

HOSTILE = "</script><img src=x onerror=alert(1)><b>"


def stored(name):
    return Completed(greenop.load(ROOT / f"tests/fixtures/v1/{name}.safetensors"))


def page_for(op, path, names=()):
    """Sample k of 3 is off by k + 1 percent."""
    f = np.random.default_rng(0).standard_normal((3, len(op.mesh.points), op.components))
    truth = op.solve(f if op.components > 1 else f[..., 0]).reshape(f.shape)
    solved = Solved(op, truth, truth * np.array([1.01, 1.02, 1.03])[:, None, None], names)
    path.write_text(Report(op, solved, modes=0).html(HOSTILE, [HOSTILE], {"test": solved.errors()}), encoding="utf-8")
    return solved


@pytest.fixture(scope="module")
def page():
    with chromium() as opened:
        yield opened


def source_of(page):
    return [float(x) for x in re.search(r"\((.*?)\)", page.title("green"))[1].split(",")]


def test_errors_of_a_complex_field_by_hand():
    mesh = box(4, (0, 0), (2, 1))
    x, free = mesh.points[None, :, :1], np.arange(len(mesh.points))
    found = errors(mesh, free, 300 + x + 3j * x, 300 + x)
    assert found["h1"] == pytest.approx(3 * np.sqrt(2)) and found["mse"] == pytest.approx(np.mean(9 * x**2))
    assert found["rel_l2"] == pytest.approx(3 * np.linalg.norm(x) / np.linalg.norm(300 + x))
    assert found["rel_variation"] == pytest.approx(3 * np.linalg.norm(x) / np.linalg.norm(x - 1))


def test_ridge_learns_a_complex_map_with_no_dirichlet_boundary():
    mesh = box(2, (0, 0), (1, 1))
    f = np.random.default_rng(0).standard_normal((40, 9, 1, 2)) @ [1, 1j]
    samples = Samples(f, (2 - 1j) * f[:, ::-1] + 5)
    found = reference_errors(Domain.of(mesh, np.zeros(8, bool)), samples[:35], samples[35:])
    assert found["ridge"]["rel_l2"] < 1e-6 < 0.1 < found["mean"]["rel_l2"]


def test_percentages_are_readable():
    shown = [percent(share) for share in (0, 1e-17, 4.12e-6, 0.004, 0.02149, 1.5)]
    assert shown == ["0%", "<0.0001%", "0.00041%", "0.4%", "2.15%", "150%"]


@pytest.mark.parametrize("dim", [2, 3])
def test_a_sketch_keeps_the_outline_and_a_slit(dim):
    mesh = slit(ball({2: 80, 3: 20}[dim], dim), 0, 0.2)
    sketch = Sketch.of(mesh, 900)
    points = mesh.points[sketch.nodes]
    assert 300 < len(points) <= 900
    assert measures(points[sketch.cells]).sum() == pytest.approx(mesh.measure, rel=0.08)
    assert measures(points[sketch.facets]).sum() == pytest.approx(
        measures(mesh.points[mesh.boundary_facets]).sum(), rel=0.05
    )
    corners = points[sketch.cells]
    across = (corners[..., 1].min(axis=1) < -1e-9) & (corners[..., 1].max(axis=1) > 1e-9)
    assert not (across & (corners[..., 0].min(axis=1) > 0.5)).any()
    owners = mesh.cells[facet_owners(mesh)]
    assert (mesh.boundary_facets[:, :, None] == owners[:, None]).any(axis=2).all()


def test_a_flat_system_is_stepped_through_and_clicked_and_names_stay_text(page, tmp_path):
    op = stored("stokes_mixed")
    solved = page_for(op, tmp_path / "report.html", ("a", "b", HOSTILE))
    page.open(tmp_path / "report.html")
    assert page.run("return performance.getEntriesByType('resource').filter(r => !/^(data|blob)/.test(r.name))") == []
    assert page.run("return document.querySelectorAll('img, b').length") == 0
    assert page.driver.title == page.find("h1").text == HOSTILE and HOSTILE in page.find(".warning").text

    page.driver.find_element("xpath", "//button[.='Worst']").click()
    assert page.find("#samples select[name=Sample] :checked").text == f"{HOSTILE}: 3% (worst)"
    largest = 0.03 * np.linalg.norm(solved.truth[2], axis=1).max()
    page.wait(
        lambda: (
            page.run("return arguments[0].data[0].zmax", page.find("#samples .plot"))
            == pytest.approx(largest, rel=1e-4)
        )
    )

    area, before = page.find("#green .nsewdrag"), page.find("#green .plot").screenshot_as_png
    first = source_of(page)
    page.mouse(area, int(0.4 * area.size["width"]), 0).click().perform()
    page.wait(lambda: source_of(page) != first)
    assert source_of(page)[0] > first[0] and page.find("#green .plot").screenshot_as_png != before
    # The pixel nearest a node away from the source holds G there, for a load along x.
    page.choose("green", "Part", "y")
    x, y, z = page.run(
        "const {x, y, z} = arguments[0].data[0]; return [x, y, z.map(r => [...r])]", page.find("#green .plot")
    )
    free = np.delete(op.mesh.points, op.dirichlet_nodes, axis=0)
    inner = op.mesh.points[np.setdiff1d(np.arange(len(op.mesh.points)), op.mesh.boundary_nodes)[0]]
    xi = free[np.linalg.norm(free - source_of(page), axis=1).argmin()]
    pixel = z[np.abs(np.array(y) - inner[1]).argmin()][np.abs(np.array(x) - inner[0]).argmin()]
    green = op.green([inner], [xi])[0, 0]
    assert pixel == pytest.approx(green[1, 0], abs=0.03 * np.abs(green).max()) and not page.complaints()


def test_a_solid_is_turned_sliced_and_clicked(page, tmp_path):
    page_for(stored("structured"), tmp_path / "report.html")
    page.open(tmp_path / "report.html")
    canvas, first = page.find("#green canvas"), source_of(page)
    page.mouse(canvas, 0, 0).click_and_hold().move_by_offset(15, 0).move_by_offset(15, 5).release().perform()
    page.wait(lambda: page.run("return arguments[0].layout.scene.camera.eye.x", page.find("#green .plot")) != 1.2)
    assert source_of(page) == first
    page.mouse(canvas, 60, 40).pause(0.5).click().perform()
    page.wait(lambda: source_of(page) != first)

    page.choose("green", "Across", "z")
    page.find("#green input[type=range]").send_keys("\ue012" * 5)  # the left arrow key
    height = float(page.find("#green input[type=range]").get_attribute("value"))
    low, high = (getattr(stored("structured").mesh.points[:, 2], end)() for end in ("min", "max"))
    top = "return Math.max(...arguments[0].data[0].z)"
    page.wait(lambda: page.run(top, page.find("#green .plot")) == pytest.approx(low + height * (high - low)))
    page.choose("green", "View", "slice alone")
    page.wait(lambda: page.run("return arguments[0].data[0].type", page.find("#green .plot")) == "heatmap")


def test_inspect_writes_its_files(cli, tmp_path):
    cli("inspect", f"operator={ROOT / 'tests/fixtures/v1/stokes_mixed.safetensors'}", "modes=2", "out=.")
    files = {"green.vtu", "poisson.vtu", "modes.vtu", "kernels.png", "modes.png", "inspect.json", "report.html"}
    assert {path.name for path in tmp_path.iterdir()} == files
    assert len(json.loads((tmp_path / "inspect.json").read_text())["eigenvalues"]) == 2

"""The pictures of a run show its values at their places."""

import numpy as np
import pytest
from matplotlib import colormaps
from PIL import Image

import hybridflow as hf
from hybridflow.analysis.figures import plots
from hybridflow.analysis.figures.panels import components
from hybridflow.analysis.figures.planes import plane_of
from hybridflow.backends import SpectralPrior


def decaying(initial, **points):
    domain = {name: hf.Axis((0, "2*pi"), n) for name, n in points.items()}
    problem = hf.Problem(["dt(u) = lap(u)"], domain, {"u": "scalar"}, initial={"u": initial})
    return hf.Hybrid(SpectralPrior(problem), 0.1).rollout(3, corrected=False)


@pytest.mark.parametrize("enough", [0, 10])
def test_a_plane_of_a_box_has_each_value_within_its_cell(enough):
    run = decaying("sin(x) + 2*cos(y) + sin(z)", x=50, y=32, z=8)
    plane = plane_of(run, enough)
    (values,) = components(run, plane, "u", 0)
    assert values.shape == ((10, 11) if enough else (50, 32))
    assert np.allclose([np.ptp(plane.x), np.ptp(plane.y)], 2 * np.pi)
    x, y = plane.x[:-1] + np.pi / 50, plane.y[:-1] + np.pi / 32  # the first point in each cell
    assert np.allclose(values, np.sin(x)[:, None] + 2 * np.cos(y) + np.sin(np.pi / 4), atol=1e-6)


def test_the_frames_of_an_animation_move_and_keep_their_colours(tmp_path):
    plots.save_all(tmp_path, {"hybrid": decaying("2 + sin(x)", x=410, y=8)}, {})
    animation, viridis, frames = Image.open(tmp_path / "animation.gif"), colormaps["viridis"], []
    for frame in (0, 3):
        animation.seek(frame)
        picture = np.array(animation.convert("RGB")) / 255
        frames.append(picture[len(picture) // 2, 80:180])
    assert abs(frames[0] - frames[1]).max() > 0.1
    distances = abs(frames[0][:, None] - viridis(np.arange(256))[:, :3]).max(2).min(1)
    assert distances.max() < 0.03

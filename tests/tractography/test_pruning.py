"""Single streamlines that no fibre follows go, and the others stay."""

import numpy as np
import pytest

from connectofilter import connectome, filter_tractogram
from connectofilter.tractography.pruning.outliers import worst_stretch


def looped(line, rng):
    k, angle = len(line) // 2, np.linspace(0, 2 * np.pi, 50)[1:-1, None]
    ahead = (line[k + 1] - line[k]) / np.linalg.norm(line[k + 1] - line[k])
    aside = np.cross(ahead, [0, 0, rng.choice([-1, 1])])
    circle = line[k] + 8 * (np.sin(angle) * ahead + (1 - np.cos(angle)) * aside)
    return np.vstack([line[: k + 1], circle, line[k:]])


def wandering(line, rng):
    stops = np.vstack([line[0], rng.uniform([-28, -28, -6], [28, 28, 6], (3, 3)), line[-1]])
    return np.column_stack([np.interp(np.linspace(0, 4, 161), range(5), axis) for axis in stops.T])


def planted(lines, count, seed=0):
    rng = np.random.default_rng(seed)
    long = [line for line in lines if len(line) >= np.median([len(one) for one in lines[:200]])]
    picks = rng.choice(len(long), count)
    return [*lines, *((looped, wandering)[i % 2](long[k], rng) for i, k in enumerate(picks))]


def pruned(folder):
    return np.isin(np.loadtxt(folder / "fates.txt", str), ["unsupported", "stray"])


@pytest.mark.parametrize("image", ["scan", "map"])
@pytest.mark.parametrize("with_atlas", [True, False])
def test_loops_and_detours_go(phantom, run, tmp_path, image, with_atlas):
    options = {"dwi": None, "map": phantom.icvf} if image == "map" else {}
    options |= {} if with_atlas else {"atlas": None}
    result = run(tmp_path, tracks=planted(phantom.streamlines, 40, with_atlas), **options)
    gone = pruned(tmp_path)
    assert gone[-40:].mean() >= (0.9 if image == "scan" else 0.7) and gone[:-40].mean() < 0.03
    assert not result.weights[gone].any()


def test_how_many_go_follows_the_data(phantom, run, tmp_path):
    for count in 0, 200:
        run(tmp_path, tracks=planted(phantom.streamlines, count), atlas=None, force=True)
        assert 0.7 * count <= pruned(tmp_path).sum() <= count + 40


def test_one_bundle_is_pruned_too(phantom, run, tmp_path):
    ends = np.sort(connectome(phantom.streamlines, phantom.atlas).assignments, axis=1)
    pair = np.add(np.unravel_index(np.triu(phantom.truth).argmax(), phantom.truth.shape), 1)
    bundle = [phantom.streamlines[i] for i in np.flatnonzero((ends == pair).all(axis=1))]
    run(tmp_path, tracks=planted(bundle, 10), atlas=None)
    gone = pruned(tmp_path)
    assert gone[-10:].sum() >= 9 and gone[:-10].mean() < 0.03


@pytest.mark.parametrize(("penalty", "more"), [("none", {}), ("group", {"strength": 0.02})])
def test_named_penalties_prune_only_on_request(phantom, run, tmp_path, penalty, more):
    options = {"tracks": planted(phantom.streamlines, 40), "penalty": penalty, **more}
    assert not run(**options).summary["fates"]["unsupported"]
    result = run(tmp_path, prune=True, **options)
    gone = pruned(tmp_path)
    assert gone[-40:].mean() >= 0.9 and not result.weights[gone].any()


def test_each_streamline_has_one_fate(phantom, run, tmp_path):
    lines = [*phantom.streamlines, np.zeros((1, 3)), np.array([[500.0, 0, 0], [510, 0, 0]])]
    result = run(tmp_path, tracks=lines, prune=False)
    fates, ends = (
        np.loadtxt(tmp_path / "fates.txt", str),
        connectome(lines, phantom.atlas).assignments,
    )
    assert fates[-2:].tolist() == ["empty", "outside"] and not pruned(tmp_path).any()
    np.testing.assert_array_equal(fates == "kept", result.weights > 0)
    joining = ends.all(axis=1) & (ends[:, 0] != ends[:, 1])
    np.testing.assert_array_equal((fates == "unassigned")[:-2], ~joining[:-2])
    false = joining & (phantom.truth[tuple(ends.T - 1)] == 0)
    np.testing.assert_array_equal(fates == "unlikely", false)
    assert all((fates == fate).sum() == n for fate, n in result.summary["fates"].items())


@pytest.mark.parametrize("count", [1, 2, 10])
def test_a_few_streamlines_are_no_outliers(phantom, count):
    result = filter_tractogram(phantom.streamlines[:count], map=phantom.icvf)
    assert result.weights.all()


def test_the_worst_stretch_against_every_stretch():
    evidence, starts = np.random.default_rng(0).normal(size=60).astype("f4"), [0, 1, 1, 25, 60]
    lines = np.split(evidence, starts[1:-1])
    sums = [[v[i:j].sum() for j in range(len(v) + 1) for i in range(j + 1)] for v in lines]
    np.testing.assert_allclose(
        worst_stretch(evidence, np.array(starts)), list(map(max, sums)), 1e-5
    )

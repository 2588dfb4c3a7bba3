"""Streamlines that do not lie on the image's fibres draw a warning that names the cure."""

import re

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from connectofilter.tractography.model.fibres import tensors_of

QUICK = {"penalty": "none", "atlas": None, "mask": None, "tol": 0.1}
IMAGES = pytest.mark.parametrize("image", ["scan", "map"])


@pytest.fixture
def check(phantom, run):
    """The agreement, and the warnings about it."""

    def check(move=lambda line: line, image="scan", **options):
        options |= {"dwi": None, "map": phantom.icvf} if image == "map" else {}
        summary = run(tracks=list(map(move, phantom.streamlines)), **QUICK | options).summary
        return summary["agreement"], [n for n in summary["warnings"] if "agree" in n]

    return check


def test_the_product_of_tensors_is_legendre_s_polynomial():
    a, b = (Rotation.random(50, seed).apply([0, 0, 1]) for seed in (0, 1))
    expected = 1.5 * np.square(a @ b.T) - 0.5
    np.testing.assert_allclose(tensors_of(a) @ tensors_of(b).T, expected, atol=1e-6)


@IMAGES
@pytest.mark.parametrize(
    ("signs", "shift"),
    [((-1, 1, 1), (0, 0, 0)), ((1, 1, 1), (4, 4, 0)), ((-1, -1, 1), (3, 0, -2))],
)
def test_the_named_move_puts_them_back(check, image, signs, shift):
    sound, notes = check(image=image)
    assert sound > 0.5 and not notes

    def spoil(line):
        return line * signs + shift

    agreement, (note,) = check(spoil, image)
    assert agreement < sound / 1.2
    mirrored = re.search(r"mirrored in ([xyz](?: and [xyz])*)\b", note)
    back = np.array([-1 if mirrored and axis in mirrored[1] else 1 for axis in "xyz"])
    by = re.search(r"shifted by \((.*?)\)", note)
    by = np.array(by[1].split(","), float) if by else 0
    restored, notes = check(lambda line: spoil(line) * back + by, image)
    assert restored > 0.95 * sound and not notes


@IMAGES
def test_a_failed_registration_is_named(check, image):
    (note,) = check(Rotation.from_euler("z", 14, degrees=True).apply, image)[1]
    assert float(re.search(r"turned by about (\d+)", note)[1]) == pytest.approx(14, abs=3)
    (note,) = check(lambda line: 1.17 * line, image)[1]
    assert float(re.search(r"scaled by about (0.\d+)", note)[1]) == pytest.approx(0.85, abs=0.07)


@IMAGES
def test_what_no_move_explains_is_still_told(check, image):
    turn = Rotation.from_euler("zx", [70, 50], degrees=True)
    assert "do not follow the fibres" in check(turn.apply, image)[1][-1]


def test_a_map_that_no_weights_can_fit(phantom, run):
    image = nib.Nifti1Image(-phantom.icvf.get_fdata(), phantom.icvf.affine)
    result = run(dwi=None, map=image)
    assert not result.weights.any() and "was removed" in result.summary["warnings"][-1]


def test_the_gradients_of_another_scan(phantom, check):
    directions = phantom.world_directions.copy()
    weighted = phantom.bvals > 0
    directions[weighted] = Rotation.random(weighted.sum(), 0).apply([0, 0, 1])
    assert (
        "gradient table is the image's own" in check(grad=np.c_[directions, phantom.bvals])[1][-1]
    )


def test_flipped_gradients_are_not_blamed_on_the_streamlines(phantom, check):
    (note,) = check(grad=np.c_[phantom.world_directions * [-1, 1, 1], phantom.bvals])[1]
    assert "axis of the gradients is flipped" in note


@pytest.mark.parametrize("seed", range(3))
def test_a_noisy_oblique_scan_raises_no_alarm(phantom, check, seed):
    turn, values = Rotation.random(random_state=seed), phantom.dwi.get_fdata()
    values = values + np.random.default_rng(seed).normal(0, values[..., 0].mean() / 4, values.shape)
    scan = nib.Nifti1Image(values, nib.affines.from_matvec(turn.as_matrix()) @ phantom.dwi.affine)
    grad = np.c_[turn.apply(phantom.world_directions), phantom.bvals]
    agreement, notes = check(turn.apply, dwi=scan, grad=grad)
    assert agreement > 0.3 and not notes


def test_the_mask_does_not_change_the_figure(phantom, check):
    assert check(mask=phantom.mask)[0] == check()[0]


def test_a_small_part_of_a_brain_is_named_without_an_atlas(phantom, run):
    notes = run(tracks=phantom.streamlines[:5], atlas=None).summary["warnings"]
    assert len(notes) == 1 and "too high" in notes[0]

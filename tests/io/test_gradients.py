import json

import nibabel as nib
import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from scipy.spatial.transform import Rotation

from connectofilter.io.gradients import read_gradients, write_fsl_gradients
from connectofilter.runtime.errors import InputError
from connectofilter.runtime.messages import collect_warnings

BVALS = np.array([0, 1000, 1000, 1000, 2000, 2000.0])
BVECS = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [0.6, 0.8, 0], [-0.48, 0.6, 0.64]])
LAS = np.diag([-2.0, 2, 2, 1])
TURN = nib.affines.from_matvec(Rotation.from_rotvec([0.3, -0.2, 0.4]).as_matrix())
AFFINES = {
    "RAS": np.diag([2.0, 2, 2, 1]),
    "LAS": LAS,
    "permuted": np.diag([1.0, 2, 3, 1])[:, [2, 0, 1, 3]],
    "permuted and mirrored": np.diag([1.0, 2, 3, 1])[:, [1, 0, 2, 3]],
    "oblique and anisotropic": TURN @ np.diag([1.0, 2, 3, 1]),
}


def scan(n=6, affine=LAS):
    return nib.Nifti1Image(np.ones((3, 4, 5, n), np.float32), affine)


@pytest.fixture
def dwi(tmp_path):
    scan().to_filename(tmp_path / "dwi.nii.gz")
    np.savetxt(tmp_path / "dwi.bval", BVALS[None])
    np.savetxt(tmp_path / "dwi.bvec", BVECS.T)
    return tmp_path / "dwi.nii.gz"


def test_fsl_x_is_the_same_in_ras_and_las():
    for name in "RAS", "LAS":
        found = read_gradients(scan(6, AFFINES[name]), BVALS, BVECS)
        np.testing.assert_allclose(found.world_directions, BVECS * [-1, 1, 1], atol=1e-12)


@pytest.mark.parametrize("name", AFFINES)
def test_bvec_goes_to_the_world_as_in_mrtrix(name, dwi, tmp_path, mrtrix):
    scan(6, AFFINES[name]).to_filename(dwi)
    fsl = "-fslgrad", tmp_path / "dwi.bvec", tmp_path / "dwi.bval"
    mrtrix("mrconvert", dwi, tmp_path / "x.mif", *fsl, "-export_grad_mrtrix", tmp_path / "x.b")
    expected = np.loadtxt(tmp_path / "x.b")
    for found in (
        read_gradients(dwi),
        read_gradients(dwi, grad=tmp_path / "x.b"),
        read_gradients(tmp_path / "x.mif"),
        read_gradients(tmp_path / "x.mif", tmp_path / "dwi.bval", tmp_path / "dwi.bvec"),
    ):
        np.testing.assert_allclose(found.world_directions, expected[:, :3], atol=1e-5)
        np.testing.assert_allclose(found.bvals, expected[:, 3], rtol=1e-5)


@pytest.mark.parametrize("name", AFFINES)
def test_written_bvec_reads_back(name, tmp_path):
    write_fsl_gradients(tmp_path / "a", BVALS, BVECS, AFFINES[name])
    found = read_gradients(scan(6, AFFINES[name]), tmp_path / "a.bval", tmp_path / "a.bvec")
    np.testing.assert_allclose(found.world_directions, BVECS, atol=1e-6)


def test_both_tables_of_a_real_scan_agree(shared):
    folder = shared / "data/human-dwi"
    fsl = read_gradients(folder / "dwi.nii.gz")
    world = read_gradients(folder / "dwi.nii.gz", grad=folder / "dwi.b")
    np.testing.assert_allclose(fsl.world_directions, world.world_directions, atol=1e-5)
    assert np.bincount(fsl.shells).tolist() == [1, 32]


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize(
    ("separator", "newline", "encoding"),
    [
        (",", "\r\n", "utf-8-sig"),
        ("\t", "\n", "utf-16"),
        (", ", "\r", "ascii"),
        (";", "\n", "utf-8"),
    ],
)
def test_any_layout_gives_the_same_table(dwi, transposed, separator, newline, encoding):
    clean = read_gradients(dwi)
    for end, table in ("bval", BVALS[None]), ("bvec", BVECS.T):
        rows = [separator.join(map(str, row)) for row in (table.T if transposed else table)]
        text = newline.join(["# exported", *rows, "", " ", ""])
        dwi.with_name(f"dwi.{end}").write_bytes(text.encode(encoding))
    found = read_gradients(dwi)
    np.testing.assert_array_equal(found.world_directions, clean.world_directions)
    np.testing.assert_array_equal(found.bvals, clean.bvals)


def test_b_values_stay_exact_and_cluster_into_shells():
    bvals = [5, 995, 1005, 2990, 1000, 3015]
    found = read_gradients(scan(), bvals, BVECS)
    assert found.bvals.tolist() == bvals
    assert found.shells.tolist() == [0, 1, 1, 2, 1, 2]
    assert found.is_b0.tolist() == [True] + [False] * 5


def test_a_ramp_of_b_values_is_not_one_shell():
    bvals = np.arange(0, 3000, 60)
    shells = read_gradients(scan(50), bvals, np.tile([1, 0, 0], (50, 1))).shells
    assert all(np.ptp(bvals[shells == shell]) <= 300 for shell in set(shells))


def test_no_b0_names_the_lowest_b_and_the_flag():
    bvals = [60, *BVALS[1:]]
    with pytest.raises(InputError, match=r"lowest b is 60.*--b0-threshold 60"):
        read_gradients(scan(), bvals, BVECS)
    assert read_gradients(scan(), bvals, BVECS, b0_threshold=60).is_b0.sum() == 1


@pytest.mark.parametrize("nothing", [0, np.nan])
def test_no_direction_is_fine_at_b0_and_left_out_above(nothing):
    bvecs = BVECS.copy()
    bvecs[0] = nothing
    with collect_warnings() as notes:
        assert read_gradients(scan(), BVALS, bvecs).usable.all()
        assert not notes
        bvecs[3] = nothing
        found = read_gradients(scan(), BVALS, bvecs)
    assert np.flatnonzero(~found.usable).tolist() == [3]
    assert np.isfinite(found.world_directions).all()
    assert "left out: 3" in notes[0]


def test_short_directions_scale_one_nominal_b():
    bvecs = BVECS * np.sqrt(BVALS / 2000)[:, None]
    with collect_warnings() as notes:
        found = read_gradients(scan(), [0] + [2000] * 5, bvecs)
    np.testing.assert_allclose(found.bvals, BVALS)
    np.testing.assert_allclose(np.linalg.norm(found.world_directions[1:], axis=1), 1)
    assert "squared length" in notes[0]


def test_b_in_si_units_is_converted():
    with collect_warnings() as notes:
        np.testing.assert_allclose(read_gradients(scan(), BVALS * 1e6, BVECS).bvals, BVALS)
    assert "s/m²" in notes[0]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"bval": BVALS / 1000}, "ms/µm²"),
        ({"bval": -BVALS}, "b-value 2 is -1000"),
        ({"bvec": 2 * BVECS}, "lengths from 2 to 2"),
        ({"bvec": BVECS * np.sqrt(BVALS / 2000)[:, None]}, "true b-value"),
        ({"bvec": 0 * BVECS}, "no diffusion-weighted volume has a direction"),
        ({"bval": BVALS[:5]}, "5 entries.*6 volumes"),
        ({"bvec": BVECS[:5]}, "5 entries.*6 volumes"),
        ({"grad": np.ones((7, 4))}, "7 entries.*6 volumes"),
        ({"grad": BVECS}, "6 by 3"),
        ({"bval": BVECS, "bvec": BVALS}, "one row or one column"),
        ({"grad": np.ones((6, 4)), "bval": BVALS}, "two gradient tables"),
    ],
)
def test_refusals(dwi, given, message):
    with pytest.raises(InputError, match=message):
        read_gradients(dwi, **given)


def test_tables_are_found_beside_the_image(dwi):
    assert set(read_gradients(dwi).files) == {"bval", "bvec"}
    dwi.with_name("dwi.bvec").unlink()
    with pytest.raises(InputError, match=r"no \.bvec file"):
        read_gradients(dwi)
    np.savetxt(dwi.with_name("dwi.b"), np.c_[BVECS, BVALS])
    np.testing.assert_allclose(read_gradients(dwi).world_directions, BVECS)


def test_a_dipy_table_follows_fsl(dwi):
    found = read_gradients(scan(), grad=gradient_table(BVALS, bvecs=BVECS))
    np.testing.assert_allclose(found.world_directions, read_gradients(dwi).world_directions)


@pytest.mark.parametrize("name", ["RAS", "oblique and anisotropic"])
def test_a_b_table_wins_over_a_bvec_in_plain_voxel_axes(name, dwi):
    lps = AFFINES[name] @ np.diag([-1, -1, 1, 1])
    scan(6, lps).to_filename(dwi)
    world = BVECS @ (lps[:3, :3] / np.linalg.norm(lps[:3, :3], axis=0)).T
    np.savetxt(dwi.with_name("dwi.b"), np.c_[world, BVALS])
    with collect_warnings() as notes:
        found = read_gradients(dwi)
        assert set(read_gradients(dwi, bvec=dwi.with_name("dwi.bvec")).files) == {"bval", "bvec"}
        in_memory = read_gradients(dwi, grad=np.c_[world, BVALS])
    for table in found, in_memory:
        np.testing.assert_allclose(table.world_directions, world, atol=1e-6)
    assert len(notes) == 2 and "dwi.b is used" in notes[0] and "--grad" in notes[1]


def test_a_b_table_that_agrees_or_does_not_fit_changes_nothing(dwi):
    opposite = np.c_[BVECS * [1, -1, -1], BVALS]
    for rows, n_notes in (opposite, 0), (opposite[:5], 1):
        np.savetxt(dwi.with_name("dwi.b"), rows, "%.2f")
        with collect_warnings() as notes:
            assert set(read_gradients(dwi).files) == {"bval", "bvec"}
        assert len(notes) == n_notes


@pytest.mark.parametrize(
    ("stem", "maker", "axes", "is_qsiprep"),
    [
        ("sub-1_space-ACPC_desc-preproc_dwi", None, "LPS", True),
        ("sub-1/ses-a/dwi/sub-1_ses-a_desc-preproc_dwi", "qsiprep", "LPS", True),
        ("sub-1/dwi/sub-1_space-T1w_desc-preproc_dwi", "micapipe", "LPS", False),
        ("sub-1/dwi/sub-1_space-T1w_desc-cropped_dwi", "qsiprep", "LPS", False),
        ("sub-1/dwi/sub-1_space-T1w_desc-preproc_dwi", "qsiprep", "RAS", False),
        ("dwi", None, "LPS", False),
    ],
)
def test_a_lone_bvec_of_qsiprep_lies_along_plain_voxel_axes(
    stem, maker, axes, is_qsiprep, tmp_path
):
    signs = [-1, -1, 1] if axes == "LPS" else [1, 1, 1]
    (dwi := tmp_path / f"{stem}.nii.gz").parent.mkdir(parents=True, exist_ok=True)
    scan(6, np.diag([*signs, 1.0])).to_filename(dwi)
    np.savetxt(bvec := tmp_path / f"{stem}.bvec", BVECS.T)
    np.savetxt(tmp_path / f"{stem}.bval", BVALS[None])
    if maker:
        description = {"GeneratedBy": [{"Name": maker}]}
        (tmp_path / "dataset_description.json").write_text(json.dumps(description))
    with collect_warnings() as notes:
        found, named = read_gradients(dwi), read_gradients(dwi, bvec=bvec)
    plain, fsl = BVECS * signs, BVECS * signs * [-1, 1, 1]
    np.testing.assert_allclose(found.world_directions, plain if is_qsiprep else fsl, atol=1e-9)
    np.testing.assert_allclose(named.world_directions, fsl, atol=1e-9)
    assert ["QSIPrep" in note for note in notes] == [True, True] * is_qsiprep

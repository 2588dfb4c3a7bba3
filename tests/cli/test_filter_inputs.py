"""`filter` gives one answer however its inputs are stored."""

import gzip
import shutil

import nibabel as nib
import numpy as np
import pytest
from click.testing import CliRunner
from dipy.io.stateful_tractogram import Space, StatefulTractogram
from dipy.io.streamline import load_tractogram, save_tractogram
from scipy.spatial.transform import Rotation

from connectofilter import connectome
from connectofilter.cli import main
from connectofilter.io.tractograms.opening import open_tractogram, write_streamlines
from connectofilter.simulation.phantom import simulate_phantom

IMAGES = "dwi", "mask", "atlas"
QUICK = "--penalty", "group", "--strength", 0.05


def run(folder, *options, tracks="tracks.tck", dwi="dwi.nii.gz", out="out"):
    words = ["filter", folder / tracks, "--dwi", folder / dwi, "-o", folder / out, "--no-report"]
    words += ["--mask", folder / "mask.nii.gz", "--atlas", folder / "atlas.nii.gz", *options]
    done = CliRunner().invoke(main, list(map(str, words)))
    assert done.exit_code == 0, done.stderr
    return folder / out


def difference(first, second, name="connectome.csv"):
    ours, theirs = (np.loadtxt(folder / name, delimiter=",") for folder in (first, second))
    return np.abs(ours - theirs).sum() / theirs.sum()


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scan")
    simulate_phantom(5, 2000).save(folder)
    return run(folder, *QUICK)


@pytest.fixture(scope="module")
def automatic(original):
    return run(original.parent, out="out-auto")


@pytest.fixture
def scan(original, tmp_path):
    shutil.copytree(original.parent, tmp_path / "scan", ignore=shutil.ignore_patterns("out*"))
    return tmp_path / "scan"


@pytest.mark.parametrize("strides", ["-1,2,3", "3,-1,2", "2,1,3"], ids=["LAS", "turned", "swapped"])
def test_copies_in_another_orientation(strides, scan, original, mrtrix):
    source = original.parent
    for name in IMAGES:
        options = ["-force", "-strides", strides]
        if name == "dwi":
            options[-1] += ",4"
            options += ["-fslgrad", source / "dwi.bvec", source / "dwi.bval"]
            options += ["-export_grad_fsl", scan / "dwi.bvec", scan / "dwi.bval"]
        mrtrix("mrconvert", source / f"{name}.nii.gz", scan / f"{name}.nii.gz", *options)
    assert nib.aff2axcodes(nib.load(scan / "dwi.nii.gz").affine) != tuple("RAS")
    assert difference(run(scan, *QUICK), original) < 1e-3


def test_an_oblique_copy(scan, original, automatic):
    # The head turns with the grid, so the bvec, which follows the grid, stays as it is.
    turn = nib.affines.from_matvec(Rotation.from_rotvec([0.3, -0.5, 0.4]).as_matrix(), [9, -7, 30])
    for name in IMAGES:
        image = nib.load(original.parent / f"{name}.nii.gz")
        turned = nib.Nifti1Image(np.asarray(image.dataobj), turn @ image.affine)
        turned.to_filename(scan / f"{name}.nii.gz")
    lines = nib.streamlines.load(scan / "tracks.tck").streamlines
    write_streamlines(scan / "tracks.tck", [nib.affines.apply_affine(turn, line) for line in lines])
    (scan / "dwi.b").unlink()  # its directions are in the world, and have not turned
    assert difference(run(scan), automatic) < 1e-3


def test_a_mif_with_its_embedded_gradients(scan, original, mrtrix):
    options = "-grad", scan / "dwi.b", "-strides", "2,3,4,1"
    mrtrix("mrconvert", scan / "dwi.nii.gz", scan / "scan.mif.gz", *options)
    assert difference(run(scan, *QUICK, dwi="scan.mif.gz"), original) < 1e-3


@pytest.mark.parametrize("extension", [".trk", ".trx", ".trk.gz", ".tck.gz"])
def test_tractogram_formats_keep_their_data(extension, scan, original):
    lines, reference = nib.streamlines.load(scan / "tracks.tck").streamlines, scan / "mask.nii.gz"
    data = {} if "tck" in extension else {"rank": np.arange(len(lines), dtype="f4")[:, None]}
    plain = scan / f"copy{extension[:4]}"
    tracks = StatefulTractogram(lines, str(reference), Space.RASMM, data_per_streamline=data)
    save_tractogram(tracks, str(plain), bbox_valid_check=False)
    if extension.endswith(".gz"):
        (scan / f"copy{extension}").write_bytes(gzip.compress(plain.read_bytes(), 1))
    out = run(scan, *QUICK, tracks=f"copy{extension}")
    assert difference(out, original, "weights.txt") < 1e-3

    written = (out / f"filtered{extension}").read_bytes()
    plain.write_bytes(gzip.decompress(written) if extension.endswith(".gz") else written)
    filtered = load_tractogram(str(plain), str(reference), bbox_valid_check=False)
    kept = np.flatnonzero(np.loadtxt(out / "weights.txt"))
    assert 0 < len(kept) < len(lines)
    np.testing.assert_allclose(filtered.streamlines.get_data(), lines[kept].get_data(), atol=1e-4)
    if data:
        np.testing.assert_array_equal(filtered.data_per_streamline["rank"].ravel(), kept)
        weights = np.loadtxt(out / "filtered_weights.txt", np.float32)
        np.testing.assert_array_equal(filtered.data_per_streamline["weight"].ravel(), weights)
        again = connectome(out / f"filtered{extension}", scan / "atlas.nii.gz", weights="weight")
        expected = np.loadtxt(out / "connectome.csv", delimiter=",")
        np.testing.assert_allclose(again.matrix, expected, rtol=1e-5)


def test_a_vtk_tractogram_gives_a_filtered_vtk(scan, original, mrtrix):
    mrtrix("tckconvert", scan / "tracks.tck", scan / "tracks.vtk")
    out = run(scan, *QUICK, tracks="tracks.vtk")
    assert difference(out, original) < 1e-3
    kept = np.flatnonzero(np.loadtxt(out / "weights.txt"))
    chunks = open_tractogram(out / "filtered.vtk").chunks()
    expected = nib.streamlines.load(scan / "tracks.tck").streamlines[kept].get_data()
    np.testing.assert_allclose(np.vstack([chunk.points for chunk in chunks]), expected, atol=1e-3)


def test_a_qsiprep_scan_is_not_mirrored(scan, original):
    image = nib.load(scan / "dwi.nii.gz").as_reoriented([[0, -1], [1, -1], [2, 1]])
    image.to_filename(scan / "dwi.nii.gz")
    np.savetxt(scan / "dwi.bvec", (np.loadtxt(scan / "dwi.b")[:, :3] * [-1, -1, 1]).T)
    assert difference(run(scan, *QUICK), original) < 1e-3


def test_the_white_matter_of_a_freesurfer_segmentation_takes_no_ends(scan, original):
    atlas = nib.load(scan / "atlas.nii.gz")
    labels = np.asarray(atlas.dataobj)
    white = np.where(np.indices(labels.shape)[0] < len(labels) // 2, 2, 41)
    codes = np.where(labels > 0, labels + 1000, white).astype(np.int16)
    nib.Nifti1Image(codes, atlas.affine).to_filename(scan / "atlas.nii.gz")
    assert difference(run(scan, *QUICK), original) < 1e-6


def test_both_gradient_tables_of_a_real_scan(shared, tmp_path, mrtrix):
    source = shared / "data/human-dwi"
    block = nib.load(source / "dwi.nii.gz").slicer[52:76, 52:76, 28:36]
    block.to_filename(tmp_path / "dwi.nii.gz")
    shape, affine = block.shape[:3], block.affine
    labels = 1 + np.tensordot([1, 3, 0], np.indices(shape) // 8, 1).astype(np.uint8)
    nib.Nifti1Image(labels, affine).to_filename(tmp_path / "atlas.nii.gz")
    nib.Nifti1Image(np.ones(shape, np.uint8), affine).to_filename(tmp_path / "mask.nii.gz")
    seeds = "-seed_image", tmp_path / "mask.nii.gz", "-select", 1500, "-algorithm", "tensor_det"
    files = tmp_path / "dwi.nii.gz", tmp_path / "tracks.tck"
    mrtrix("tckgen", *files, "-grad", source / "dwi.b", *seeds, "-step", 1, "-nthreads", 0)
    fsl = "--bval", source / "dwi.bval", "--bvec", source / "dwi.bvec"
    first = run(tmp_path, *fsl, "--penalty", "none", out="fsl")
    second = run(tmp_path, "--grad", source / "dwi.b", "--penalty", "none", out="mrtrix")
    assert difference(first, second) < 1e-4


def test_mrtrix_builds_our_connectome_from_our_files(original, scan, mrtrix):
    expected = np.loadtxt(original / "connectome.csv", delimiter=",")
    for tracks, weights in [
        (scan / "tracks.tck", "weights.txt"),
        (original / "filtered.tck", "filtered_weights.txt"),
    ]:
        options = "-tck_weights_in", original / weights, "-symmetric", "-zero_diagonal", "-force"
        mrtrix("tck2connectome", tracks, scan / "atlas.nii.gz", scan / "m.csv", *options)
        np.testing.assert_allclose(np.loadtxt(scan / "m.csv", delimiter=","), expected, rtol=1e-4)


def test_a_rerun_gives_the_same_bytes(scan, automatic):
    def content(out):
        files = (path for path in out.rglob("*") if path.is_file() and path.name != "summary.json")
        return {path.relative_to(out): path.read_bytes() for path in files}

    assert content(run(scan)) == content(automatic)

import gzip

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nibabel.gifti import GiftiDataArray
from scipy.spatial.transform import Rotation

from connectofilter.io.grids import Grid
from connectofilter.io.images import read_atlas, read_image, read_mask, read_scalar, write_image
from connectofilter.runtime.errors import InputError
from connectofilter.runtime.messages import collect_warnings

AFFINE = nib.affines.from_matvec(
    Rotation.from_rotvec([0.1, 0.2, -0.1]).as_matrix() * [-1.5, 2, 3], [10, -20, 5]
)
DATA = np.random.default_rng(0).uniform(0, 100, (5, 6, 7, 18)).astype(np.float32)
LABELS = (DATA[..., 0] // 20).astype(np.int16)
GRID = Grid(DATA.shape[:3], AFFINE)
MIF = """mrtrix image
dim: 2,3,4,2
vox: 1,2,3,nan
layout: -1,+2,+3,+0
datatype: Int16LE
transform: 1,0,0,5
transform: 0,1,0,6
transform: 0,0,1,7
scaling: 0,2
dw_scheme: 0,0,0,0
dw_scheme: 1,0,0,1000
file: . 300
END
"""


def nifti(values, affine=AFFINE):
    return nib.Nifti1Image(values, affine)


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz", "a.mgz", "a.img", "a.nii.bz2", None])
def test_formats_give_the_same_voxels(name, tmp_path):
    if name:
        nib.save(nifti(DATA), tmp_path / name)
    image = read_image(tmp_path / name if name else nifti(DATA))
    assert image.grid.matches(GRID)
    np.testing.assert_array_equal(image.masked(LABELS > 1), DATA[LABELS > 1])
    for index in 17, 3, 4, 0:
        np.testing.assert_array_equal(image.volume(index), DATA[..., index])


@pytest.mark.parametrize("order", "<>")
def test_scaled_integers(order, tmp_path):
    image = nib.Nifti1Image(DATA, AFFINE, nib.Nifti1Header(endianness=order), dtype=np.int16)
    image.to_filename(tmp_path / "a.nii")
    for source in tmp_path / "a.nii", nib.load(tmp_path / "a.nii"):
        np.testing.assert_allclose(read_image(source).volume(2), DATA[..., 2], atol=2e-3)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.mif", ()),
        ("a.mif.gz", ("-strides", "2,3,4,1")),
        ("a.mif", ("-strides", "-3,1,-2,-4", "-datatype", "float64be")),
        ("a.mif", ("-datatype", "uint16", "-scaling", "-1,0.002")),
    ],
)
def test_mif_as_mrtrix_writes_it(name, options, tmp_path, mrtrix):
    nifti(DATA).to_filename(tmp_path / "a.nii")
    mrtrix("mrconvert", tmp_path / "a.nii", tmp_path / name, *options)
    image = read_image(tmp_path / name)
    found = read_scalar(nifti(image.volume(5), image.grid.affine), GRID)
    np.testing.assert_allclose(found, DATA[..., 5], atol=2e-3)


def test_mif_mask_of_bits(tmp_path, mrtrix):
    write_image(tmp_path / "a.nii.gz", LABELS > 1, GRID)
    mrtrix("mrconvert", tmp_path / "a.nii.gz", tmp_path / "a.mif", "-datatype", "bit")
    np.testing.assert_array_equal(read_mask(tmp_path / "a.mif", GRID), LABELS > 1)


def test_3d_stored_as_4d_and_whole_floats():
    atlas = read_atlas(nifti(LABELS[..., None].astype(np.float32) * np.float32(1 + 1e-6)))
    np.testing.assert_array_equal(atlas.labels, LABELS)
    with pytest.raises(InputError, match="18 volumes"):
        read_mask(nifti(DATA), GRID)


def test_large_labels_stay_exact(tmp_path):
    write_image(tmp_path / "a.nii", LABELS.astype(int) * (2**24 + 1), GRID)
    assert read_atlas(tmp_path / "a.nii").labels.max() == 4 * (2**24 + 1)


def test_another_orientation_is_used_through_its_affine_and_said_so():
    turned = nifti(LABELS).as_reoriented([[2, -1], [0, 1], [1, -1]])
    with collect_warnings() as notes:
        np.testing.assert_array_equal(read_atlas(nifti(LABELS), GRID).labels, LABELS)
        assert not notes
        np.testing.assert_array_equal(read_atlas(turned, GRID).labels, LABELS)
        np.testing.assert_array_equal(read_mask(turned, GRID), LABELS > 0)
        np.testing.assert_array_equal(read_scalar(turned, GRID), LABELS)
    assert "through its affine" in notes[0]


def test_a_fine_mask_goes_to_the_data_grid():
    fine = np.kron(LABELS, np.ones((3, 3, 3), np.int16))
    affine = AFFINE @ nib.affines.from_matvec(np.eye(3) / 3, [-1 / 3] * 3)
    np.testing.assert_array_equal(read_mask(nifti(fine, affine), GRID), LABELS > 0)


def test_centres_midway_between_voxels_do_not_depend_on_storage():
    grid = Grid((2, 3, 3), AFFINE @ nib.affines.from_matvec(2 * np.eye(3), [0.5] * 3))
    flipped = nifti(LABELS).as_reoriented([[0, -1], [1, -1], [2, -1]])
    np.testing.assert_array_equal(
        read_atlas(flipped, grid).labels, read_atlas(nifti(LABELS), grid).labels
    )


def test_a_map_is_interpolated_linearly_and_is_nan_beyond_itself():
    ramp = np.indices(GRID.shape)[1].astype(np.float32)
    shifted = Grid(GRID.shape, AFFINE @ nib.affines.from_matvec(np.eye(3), [0, 1.25, 0]))
    found = read_scalar(nifti(ramp), shifted)
    np.testing.assert_allclose(found[:, :4], ramp[:, :4] + 1.25, atol=1e-5)
    assert np.isnan(found[:, 5]).all()


@pytest.mark.parametrize("labels", [LABELS + np.float32(0.5), LABELS - 1])
def test_fractional_or_negative_labels_are_refused(labels):
    with pytest.raises(InputError, match="nearest neighbour"):
        read_atlas(nifti(labels))


@pytest.mark.parametrize("read", [read_mask, read_atlas, read_scalar])
def test_an_image_elsewhere_in_the_world_is_refused(read):
    with pytest.raises(InputError, match="different spaces"):
        read(nifti(LABELS, nib.affines.from_matvec(np.eye(3), [500, 0, 0])), GRID)


def test_nan_is_outside_a_mask_and_an_empty_one_is_refused():
    values = np.where(LABELS > 0, 1, np.nan).astype(np.float32)
    np.testing.assert_array_equal(read_mask(nifti(values), GRID), LABELS > 0)
    with pytest.raises(InputError, match="empty"):
        read_mask(nifti(0 * values), GRID)


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("a.nii", lambda data: data[:-1], "truncated"),
        ("a.nii.gz", lambda data: gzip.compress(data)[:-2000], "truncated"),
        ("a.nii.gz", lambda data: gzip.compress(data[:-2000]), "truncated"),
        ("a.nii", lambda data: b"<html>404</html>", "not a readable image"),
        ("a.nii.gz", lambda data: b"", "not a readable image"),
    ],
)
def test_damage_is_found_on_opening(name, damage, message, tmp_path):
    (tmp_path / name).write_bytes(damage(nifti(DATA).to_bytes()))
    with pytest.raises(InputError, match=message):
        read_image(tmp_path / name)


def test_a_flipped_bit_fails_the_checksum(tmp_path):
    packed = bytearray(gzip.compress(nifti(DATA).to_bytes(), compresslevel=0))
    packed[5000] ^= 1
    (tmp_path / "a.nii.gz").write_bytes(packed)
    with pytest.raises(InputError, match="CRC"):
        read_image(tmp_path / "a.nii.gz").masked(LABELS > 0)


def test_a_doubtful_orientation_is_a_warning(tmp_path):
    image = nifti(LABELS)
    for qform, sform, expected in [
        (AFFINE, AFFINE, []),
        (np.eye(4), AFFINE, ["disagree on left and right"]),
        (None, None, ["no orientation"]),
    ]:
        image.set_qform(qform)
        image.set_sform(sform)
        image.to_filename(tmp_path / "a.nii")
        with collect_warnings() as notes:
            read_image(tmp_path / "a.nii")
        assert all(words in note for words, note in zip(expected, notes, strict=True))


@settings(derandomize=True, deadline=None, max_examples=200, database=None)
@given(st.integers(0, len(MIF) - 1), st.text("019,-+.\n :n", max_size=3), st.integers(0, 3))
def test_a_damaged_mif_header_is_read_or_refused(tmp_path_factory, at, patch, removed):
    path = tmp_path_factory.getbasetemp() / "a.mif"
    path.write_bytes((MIF[:at] + patch + MIF[at + removed :]).encode().ljust(300) + bytes(96))
    try:
        image = read_image(path)
    except InputError as error:
        assert str(path) in str(error) and (patch or removed)
    else:
        assert image.volume(0).shape == image.grid.shape


def test_missing_files_and_links_are_named(tmp_path):
    (tmp_path / "link.nii").symlink_to("annex")
    for name, message in ("x.nii", "no such file"), ("link.nii", "points to"), (".", "folder"):
        with pytest.raises(InputError, match=message):
            read_image(tmp_path / name)


def test_written_images_keep_the_grid_and_equal_bytes(tmp_path):
    for name in "a.nii.gz", "b.nii.gz":
        write_image(tmp_path / name, DATA, GRID)
    assert (tmp_path / "a.nii.gz").read_bytes() == (tmp_path / "b.nii.gz").read_bytes()
    written = nib.load(tmp_path / "a.nii.gz")
    np.testing.assert_allclose(written.affine, AFFINE, atol=1e-5)
    np.testing.assert_array_equal(written.get_fdata(), DATA)


def test_mif_that_mrtrix_makes_from_a_freesurfer_image(tmp_path, mrtrix):
    nib.save(nib.MGHImage(LABELS.astype("i4"), AFFINE), tmp_path / "a.mgh")
    with open(tmp_path / "a.mgh", "ab") as file:  # tag 31 names the Talairach transform
        file.write((31).to_bytes(4) + (15).to_bytes(8) + b"talairach.xfm\0\0")
    mrtrix("mrconvert", tmp_path / "a.mgh", tmp_path / "a.mif")
    assert b"talairach.xfm\0" in (tmp_path / "a.mif").read_bytes()
    np.testing.assert_array_equal(read_atlas(tmp_path / "a.mif", GRID).labels, LABELS)


def test_mih_as_mrtrix_writes_it(tmp_path, mrtrix):
    nifti(DATA).to_filename(tmp_path / "a.nii")
    mrtrix("mrconvert", tmp_path / "a.nii", tmp_path / "a.mih")
    np.testing.assert_array_equal(read_image(tmp_path / "a.mih").volume(5), DATA[..., 5])
    (tmp_path / "a.dat").write_bytes(b"short")
    with pytest.raises(InputError, match=r"a\.dat: the file is truncated"):
        read_image(tmp_path / "a.mih")
    (tmp_path / "a.dat").unlink()
    with pytest.raises(InputError, match=r"a\.dat is not beside it"):
        read_image(tmp_path / "a.mih")


def test_mih_in_two_files_whose_voxels_look_like_gzip(tmp_path):
    data = b"\x1f\x8b" + bytes(range(94))
    (tmp_path / "a.mif").write_bytes(MIF.encode().ljust(300) + data)
    (tmp_path / "a.mih").write_text(MIF.replace("file: . 300", "file: part 1.dat\nfile: b.dat 3"))
    (tmp_path / "part 1.dat").write_bytes(data[:48])
    (tmp_path / "b.dat").write_bytes(b"pad" + data[48:])
    whole, parted = (read_image(tmp_path / name).volume(0) for name in ("a.mif", "a.mih"))
    np.testing.assert_array_equal(parted, whole)


@pytest.mark.parametrize(
    ("name", "command"),
    [
        ("lh.aparc.annot", "mri_aparc2aseg"),
        ("lh.aparc.mgz", "mri_surf2vol"),
        ("L.label.gii", "-label-to-volume-mapping"),
        ("parcels.dlabel.nii", "-cifti-separate FILE COLUMN -label"),
        ("parcels.dlabel.nii.gz", "-cifti-separate"),
        ("renamed.nii", "-cifti-separate"),
    ],
)
def test_a_parcellation_of_the_surface_is_named_as_one(name, command, tmp_path):
    labels, path = np.arange(642, dtype=np.int32) % 2, tmp_path / name
    if name.endswith(".annot"):
        nib.freesurfer.write_annot(path, labels, np.array([[9, 9, 9, 0], [1, 2, 3, 0]]), ["a", "b"])
        sources = [path]
    elif ".nii" in name:
        vertices = nib.cifti2.BrainModelAxis.from_mask(np.ones(642), "CortexLeft")
        image = nib.Cifti2Image(labels[None], (nib.cifti2.ScalarAxis(["parcels"]), vertices))
        content = image.to_bytes()
        path.write_bytes(gzip.compress(content) if name.endswith(".gz") else content)
        sources = [path, image]
    else:
        overlay = nib.MGHImage(labels.reshape(-1, 1, 1), np.eye(4))
        image = overlay if "mgz" in name else nib.GiftiImage(darrays=[GiftiDataArray(labels)])
        nib.save(image, path)
        sources = [path, image]
    for source in sources:
        with pytest.raises(InputError, match=f"parcellation lies on a surface.*{command}"):
            read_atlas(source)


def test_so_is_a_map_of_the_surface():
    thickness = nib.GiftiImage(darrays=[GiftiDataArray(np.ones(9, np.float32))])
    with pytest.raises(InputError, match=r"data lie on a surface.*-metric-to-volume-mapping"):
        read_image(thickness)

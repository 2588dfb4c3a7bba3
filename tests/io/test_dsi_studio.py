"""DSI Studio's .tt.gz, which SciPy writes and reads as MATLAB 4 matrices, and its .trk."""

import gzip
import io
import struct

import nibabel as nib
import numpy as np
import pytest
from scipy.io import loadmat, savemat

from connectofilter.io.tractograms.opening import open_tractogram
from connectofilter.runtime.errors import InputError
from connectofilter.runtime.messages import collect_warnings

SHAPE = 10, 12, 14
LPS = np.array([[-2.0, 0, 0, 31], [0, -1.5, 0, 17], [0, 0, 3, -20], [0, 0, 0, 1]])
STAND_IN = np.array([[-2.0, 0, 0, 18], [0, -1.5, 0, 16.5], [0, 0, 3, 0], [0, 0, 0, 1]])
RNG = np.random.default_rng(0)
LINES = [200 + np.cumsum(RNG.integers(-127, 128, (n, 3)), axis=0) for n in (5, 1, 40, 2, 7)]


def track(lines):
    records = (
        struct.pack("<I3i", line.size, *line[0]) + np.diff(line, axis=0).astype("i1").tobytes()
        for line in lines
    )
    return np.frombuffer(b"".join(records), "u1")[:, None]


def save(folder, matrix=LPS):
    fields = {"dimension": np.int32(SHAPE), "voxel_size": np.float32([2, 1.5, 3])}
    fields |= {} if matrix is None else {"trans_to_mni": np.float32(matrix).ravel()}
    fields |= {"report": "tracked", "cluster": np.arange(5, dtype="u2")}
    fields |= {"track": track(LINES[:2]), "track1": track(LINES[2:])}
    savemat(stream := io.BytesIO(), fields, format="4")
    (folder / "a.tt.gz").write_bytes(gzip.compress(stream.getvalue()))
    return folder / "a.tt.gz"


def assert_lines(source, lines=LINES, affine=LPS, **options):
    chunks = open_tractogram(source, **options).chunks(20)
    found = [c.points[a:b] for c in chunks for a, b in zip(c.starts, c.stops, strict=True)]
    for ours, line in zip(found, lines, strict=True):
        np.testing.assert_allclose(ours, nib.affines.apply_affine(affine, line / 32), atol=1e-4)


@pytest.mark.parametrize("kept", [[0, 2, 4], [3], []])
def test_read_and_copy(kept, tmp_path):
    with collect_warnings() as notes:
        tractogram = open_tractogram(save(tmp_path))
        assert_lines(tractogram)
    assert (tractogram.extension, notes) == (".tt.gz", [])
    tractogram.write_subset(tmp_path / "b.tt.gz", np.isin(range(5), kept))
    assert_lines(tmp_path / "b.tt.gz", [LINES[index] for index in kept])
    copy = loadmat(io.BytesIO(gzip.decompress((tmp_path / "b.tt.gz").read_bytes())))
    assert copy["cluster"].ravel().tolist() == kept and copy["report"] == "tracked"
    blocks = [copy[name] for name in ("track", "track1") if name in copy]
    assert "track" in copy
    np.testing.assert_array_equal(np.vstack(blocks), track(LINES[index] for index in kept))


@pytest.mark.parametrize("matrix", [None, np.zeros((4, 4)), np.eye(4), STAND_IN])
def test_the_reference_places_a_file_whatever_its_own_orientation(matrix, tmp_path):
    scan = nib.Nifti1Image(np.ones(SHAPE, "u1"), LPS)
    for reference in scan, scan.as_reoriented([[2, -1], [0, -1], [1, 1]]):
        assert_lines(save(tmp_path, matrix), reference=reference)


def test_without_a_reference_a_missing_origin_is_told(tmp_path):
    with pytest.raises(InputError, match="--reference"):
        open_tractogram(save(tmp_path, None))
    with pytest.raises(InputError, match="tracked on"):
        open_tractogram(save(tmp_path, None), nib.Nifti1Image(np.ones((3, 3, 3), "u1"), LPS))
    with collect_warnings() as notes:
        assert_lines(save(tmp_path, STAND_IN), affine=STAND_IN)
    assert "--reference" in notes[0]


def test_every_truncation_is_refused_on_opening(tmp_path):
    data = save(tmp_path).read_bytes()
    for size in range(0, len(data), 5):
        (tmp_path / "cut.tt.gz").write_bytes(data[:size])
        with pytest.raises(InputError, match=r"cut\.tt\.gz"):
            open_tractogram(tmp_path / "cut.tt.gz")


def save_trk(folder, matrix=LPS, name=b"", colour=0xFF0000, pad=b"LPS", flags=bytes(6)):
    header = struct.pack("<6s3h3f416x", b"TRACK", *SHAPE, 2, 1.5, 3)
    header += struct.pack("<16f440sI4s4s", *np.ravel(matrix), name, colour, b"LPS", pad)
    header += struct.pack("<6f2x6s3i", 1, 0, 0, 0, 1, 0, flags, len(LINES), 2, 1000)
    points = (np.float32(line / 32 * [2, 1.5, 3]) for line in LINES)
    records = (struct.pack("<i", len(line)) + line.tobytes() for line in points)
    (folder / "a.trk").write_bytes(header + b"".join(records))
    return folder / "a.trk"


@pytest.mark.parametrize(
    "header",
    [
        {},
        {"name": b"c9A99193Fb803F", "colour": 0},
        {"matrix": STAND_IN, "colour": 0},
        {"matrix": np.eye(4)},
        {"matrix": np.zeros((4, 4))},
    ],
)
def test_its_trk_and_a_copy_of_that_lie_where_its_tt_does(header, tmp_path):
    scan = nib.Nifti1Image(np.ones(SHAPE, "u1"), LPS).as_reoriented([[2, -1], [0, -1], [1, 1]])
    tractogram = open_tractogram(save_trk(tmp_path, **header), scan if "matrix" in header else None)
    assert_lines(tractogram)
    tractogram.write_subset(tmp_path / "b.trk.gz", np.arange(5) > 1)
    with collect_warnings() as notes:
        assert_lines(tmp_path / "b.trk.gz", LINES[2:])
    assert notes == []


@pytest.mark.parametrize(
    ("header", "in_doubt"),
    [({"pad": b""}, False), ({"flags": b"\0\1"}, False), ({"colour": 0}, True)],
)
def test_the_trk_of_another_program_counts_from_the_corner(header, in_doubt, tmp_path):
    with collect_warnings() as notes:
        assert_lines(save_trk(tmp_path, **header), [line - 16 for line in LINES])
    assert ["half a voxel" in note for note in notes] == [True] * in_doubt

import gzip
import json
import struct
import zipfile

import nibabel as nib
import numpy as np
import pytest
from dipy.io.stateful_tractogram import Origin, Space, StatefulTractogram
from hypothesis import given, settings
from hypothesis import strategies as st
from trx import trx_file_memmap

from connectofilter.io.tractograms.opening import open_tractogram, write_streamlines
from connectofilter.runtime.errors import InputError
from connectofilter.runtime.messages import collect_warnings

AFFINE = np.array([[0, -2, 0.1, 40], [1.5, 0, 0, -30], [0, 0.1, 3, -9], [0, 0, 0, 1]])
REFERENCE = nib.Nifti1Image(np.zeros((20, 21, 22), np.uint8), AFFINE)
RNG = np.random.default_rng(0)
LINES = [RNG.uniform(0, 9, (n, 3)).astype(np.float32) for n in (5, 1, 40, 2, 7)]
KEEP = np.array([True, False, True, False, True])
FORMATS = ".tck", ".trk", ".trx", ".tck.gz", ".trk.gz"
quick = settings(derandomize=True, deadline=None, max_examples=60, database=None)


def load(source, max_points=16, **options):
    chunks = list(open_tractogram(source, **options).chunks(max_points))
    for chunk in chunks:
        assert chunk.points.dtype == np.float32 and chunk.points.flags.c_contiguous
        assert chunk.starts.dtype == chunk.stops.dtype == np.int64
    return [c.points[a:b] for c in chunks for a, b in zip(c.starts, c.stops, strict=True)]


def assert_same(found, expected, atol=1e-4):
    assert list(map(len, found)) == list(map(len, expected))
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=atol)


def stateful():
    return StatefulTractogram(
        [line.copy() for line in LINES],
        REFERENCE,
        Space.RASMM,
        data_per_point={"fa": [line[:, :2].copy() for line in LINES]},
        data_per_streamline={"rank": np.arange(5, dtype=np.float32)[:, None]},
    )


def save(path):
    """Write LINES with another program's writer."""
    if path.suffix == ".gz":
        path.write_bytes(gzip.compress(save(path.with_suffix("")).read_bytes()))
    elif path.suffix == ".trx":
        trx = trx_file_memmap.TrxFile.from_sft(stateful())
        trx.groups = {"odd": np.array([1, 3], "u4"), "late": np.array([3, 4], "u4")}
        trx.data_per_group = {name: {"colour": np.ones((1, 3), "u1")} for name in trx.groups}
        trx_file_memmap.save(trx, str(path))
        trx.close()
    elif ".trk" in path.suffixes:
        data = stateful()
        lines = nib.streamlines.Tractogram(
            LINES, data.data_per_streamline, data.data_per_point, np.eye(4)
        )
        header = {"voxel_to_rasmm": AFFINE, "dimensions": REFERENCE.shape, "voxel_order": "ALS"}
        header["voxel_sizes"] = REFERENCE.header.get_zooms()
        nib.streamlines.TrkFile(lines, header).save(str(path))
    else:
        path.write_bytes(tck_bytes(LINES))
    return path


def tck_bytes(lines, dtype="<f4", count=None):
    kind = f"Float{8 * int(dtype[2])}{'LE' if dtype[0] == '<' else 'BE'}"
    head = f"mrtrix tracks\nstep_size: 1\ncount: {count or len(lines)}\ndatatype: {kind}\n"
    rows = [row for line in lines for row in (*line, [np.nan] * 3)] + [[np.inf] * 3]
    return f"{head}file: . 99\nEND\n".encode().ljust(99) + np.array(rows, dtype).tobytes()


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("samples")
    return {extension: save(folder / f"a{extension}") for extension in FORMATS}


@pytest.mark.parametrize("extension", FORMATS)
def test_formats_read_and_copy(extension, samples, tmp_path):
    tractogram, copy = open_tractogram(samples[extension]), tmp_path / f"b{extension}"
    assert (tractogram.extension, tractogram.count_hint) == (extension, 5)
    assert_same(load(tractogram), LINES)
    tractogram.write_subset(copy, KEEP)
    if extension == ".trx":
        theirs = trx_file_memmap.load(str(copy))
        per_point = theirs.data_per_vertex
        assert {name: list(members) for name, members in theirs.groups.items()} == {"late": [2]}
        assert list(theirs.data_per_group) == ["late"]
    else:
        file = nib.streamlines.load(copy)
        theirs, per_point = file.tractogram, file.tractogram.data_per_point
    assert_same(theirs.streamlines, LINES[::2])
    if "tck" in extension:
        assert file.header["step_size"] == "1"
    else:
        assert_same(per_point["fa"], [line[:, :2] for line in LINES[::2]])
        assert theirs.data_per_streamline["rank"].ravel().tolist() == [0, 2, 4]


def per_streamline(path):
    """As trx-python or nibabel reads it."""
    file = trx_file_memmap.load(str(path)) if path.suffix == ".trx" else nib.streamlines.load(path)
    theirs = getattr(file, "tractogram", file)
    assert_same(theirs.streamlines, LINES[::2])
    return {name: values.tolist() for name, values in theirs.data_per_streamline.items()}


@pytest.mark.parametrize("extension", [".trk", ".trk.gz", ".trx", "in memory"])
def test_a_copy_carries_the_weights_and_keeps_earlier_ones(extension, samples, tmp_path):
    tractogram = open_tractogram(samples.get(extension) or stateful())
    first, second = (tmp_path / f"{name}{tractogram.extension}" for name in "bc")
    tractogram.write_subset(first, KEEP, np.array([0.5, 0, 0.25, 0, 8]))
    earlier, ranks = [[0.5], [0.25], [8]], [[0], [2], [4]]
    assert per_streamline(first) == {"rank": ranks, "weight": earlier}
    with collect_warnings() as notes:
        open_tractogram(first).write_subset(second, [True] * 3, np.array([1, 2, 3]))
    assert per_streamline(second) == {"rank": ranks, "weight_1": earlier, "weight": [[1], [2], [3]]}
    assert "weight_1" in notes[0]
    assert open_tractogram(second).attached("weight_1").tolist() == earlier


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(
    ("names", "columns"),
    [([], 0), ([b"stale"], 0), ([], 2), ([b"rgb\x003", b"", b"a"], 5), (list("abcdefghij"), 10)],
)
def test_a_weight_joins_any_properties_of_a_trk(names, columns, order, samples, tmp_path):
    dtype = nib.streamlines.trk.header_2_dtype
    header = np.fromfile(samples[".trk"], dtype, 1)
    header["nb_scalars_per_point"], header["nb_properties_per_streamline"] = 0, columns
    header["property_name"] = [*names, *[b""] * (10 - len(names))]
    to_stored = nib.streamlines.trk.get_affine_rasmm_to_trackvis(header[0])
    content = header.astype(dtype.newbyteorder(order)).tobytes()
    for index, line in enumerate(LINES):
        numbers = np.append(nib.affines.apply_affine(to_stored, line), index + np.arange(columns))
        content += struct.pack(f"{order}i{len(numbers)}f", len(line), *numbers)
    (tmp_path / "a.trk").write_bytes(content)
    before = nib.streamlines.load(tmp_path / "a.trk").tractogram.data_per_streamline
    expected = {name: values[KEEP].tolist() for name, values in before.items()}
    with collect_warnings() as notes:
        open_tractogram(tmp_path / "a.trk").write_subset(tmp_path / "b.trk", KEEP, np.arange(5) / 4)
    expected |= {"weight": [[0], [0.5], [1]]} if columns < 10 else {}
    assert per_streamline(tmp_path / "b.trk") == expected and len(notes) == (columns == 10)
    copy = open_tractogram(tmp_path / "b.trk")
    assert {name: copy.attached(name).tolist() for name in copy.attached_names} == expected


@pytest.mark.parametrize("extension", FORMATS)
def test_a_copy_of_nothing_is_a_valid_file(extension, samples, tmp_path):
    for weights in None, np.zeros(5):
        copy = tmp_path / f"b{extension}"
        open_tractogram(samples[extension]).write_subset(copy, ~np.ones(5, bool), weights)
        assert load(copy) == []


@pytest.mark.parametrize("extension", FORMATS)
def test_a_copy_refuses_a_selection_of_another_length(extension, samples, tmp_path):
    with pytest.raises(InputError, match="no longer holds"):
        open_tractogram(samples[extension]).write_subset(tmp_path / f"b{extension}", KEEP[:4])


@quick
@given(
    st.lists(st.tuples(st.integers(0, 9), st.booleans()), max_size=12),
    st.sampled_from(["<f4", ">f4", "<f8", ">f8"]),
    st.integers(1, 30),
)
def test_tck_of_any_type_lengths_and_chunk_size(tmp_path_factory, rows, dtype, max_points):
    folder = tmp_path_factory.getbasetemp()
    lines = [np.arange(3.0 * n).reshape(n, 3) + index for index, (n, _) in enumerate(rows)]
    (folder / "a.tck").write_bytes(tck_bytes(lines, dtype))
    assert_same(load(folder / "a.tck", max_points), lines, 0)
    keep = [kept for _, kept in rows]
    for source, name in (folder / "a.tck", "b.tck"), (lines, "c.tck"), (lines, "d.trx"):
        open_tractogram(source).write_subset(folder / name, keep)
        expected = [line for line, kept in zip(lines, keep, strict=True) if kept]
        assert_same(load(folder / name, max_points), expected, 0)


@pytest.mark.parametrize("extension", FORMATS)
def test_no_truncated_file_passes_for_fewer_streamlines(extension, samples, tmp_path):
    data, cut = samples[extension].read_bytes(), tmp_path / f"cut{extension}"
    # A .tck that lacks only its end marker has lost nothing.
    for size in range(0, len(data) - (12 if extension == ".tck" else 0), 4):
        cut.write_bytes(data[:size])
        with pytest.raises(InputError):
            load(cut)


@pytest.mark.parametrize("extension", [".tck", ".trk"])
def test_truncation_is_found_on_opening(extension, samples, tmp_path):
    (tmp_path / "cut").write_bytes(samples[extension].read_bytes()[:-40])
    with pytest.raises(InputError, match="truncated: it ends after 4 streamlines of the 5"):
        open_tractogram(tmp_path / "cut")


@pytest.mark.parametrize("count", [2, 900])
def test_a_stale_count_is_a_warning(count, tmp_path):
    (tmp_path / "a.tck").write_bytes(tck_bytes(LINES, count=count))
    with collect_warnings() as notes:
        assert_same(load(tmp_path / "a.tck"), LINES)
    assert f"counts {count} streamlines and the file holds 5" in notes[0]


@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize("axis", range(3))
def test_a_broken_coordinate_does_not_split_or_end_a_streamline(axis, value, tmp_path):
    lines = [line.copy() for line in LINES]
    lines[2][3, axis] = value
    (tmp_path / "a.tck").write_bytes(tck_bytes(lines))
    for source in tmp_path / "a.tck", lines:
        with pytest.raises(InputError, match="not finite"):
            load(source)


def test_trk_without_a_matrix_takes_the_reference(samples, tmp_path):
    data = bytearray(samples[".trk"].read_bytes())
    data[440:504] = bytes(64)
    (tmp_path / "a.trk").write_bytes(data)
    with pytest.raises(InputError, match="--reference"):
        open_tractogram(tmp_path / "a.trk")
    with pytest.raises(InputError, match="no such file"):
        open_tractogram(samples[".tck"], tmp_path / "absent.nii")
    with pytest.raises(InputError, match="tracked on"):
        open_tractogram(tmp_path / "a.trk", REFERENCE.slicer[:5])
    tractogram = open_tractogram(tmp_path / "a.trk", REFERENCE)
    assert_same(load(tractogram), LINES)
    tractogram.write_subset(tmp_path / "b.trk", KEEP)
    assert_same(nib.streamlines.load(tmp_path / "b.trk").streamlines, LINES[::2])


def test_trx_deflated_in_half_precision_without_closing_offset_and_as_a_folder(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.trx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("header.json", json.dumps({"NB_VERTICES": 55, "NB_STREAMLINES": 5}))
        archive.writestr("offsets.uint32", np.array([0, 5, 6, 46, 48], "<u4").tobytes())
        archive.writestr("positions.3.float16", np.vstack(LINES).astype("<f2").tobytes())
        archive.extractall(tmp_path / "folder")
    for name in "a.trx", "folder":
        assert_same(load(tmp_path / name), LINES, atol=0.01)
    (tmp_path / "folder/positions.3.float16").write_bytes(bytes(6 * 50))
    with pytest.raises(InputError, match="50 of 55 points"):
        open_tractogram(tmp_path / "folder")


@pytest.mark.parametrize("origin", Origin)
@pytest.mark.parametrize("space", Space)
def test_dipy_objects_in_any_space_are_read_and_left_alone(space, origin):
    source = stateful()
    source.to_space(space)
    source.to_origin(origin)
    before = source.streamlines.copy()
    assert_same(load(source), LINES)
    assert_same(source.streamlines, before, 0)


def test_data_attached_in_memory_survive(tmp_path):
    tractogram = open_tractogram(stateful())
    assert tractogram.extension == ".trx"
    tractogram.write_subset(tmp_path / "a.trx", KEEP)
    theirs = trx_file_memmap.load(str(tmp_path / "a.trx"))
    assert_same(theirs.streamlines, LINES[::2])
    assert_same(theirs.data_per_vertex["fa"], [line[:, :2] for line in LINES[::2]])
    assert_same(load(theirs), LINES[::2])


def test_nibabel_objects_and_generators(samples):
    assert_same(load(nib.streamlines.load(samples[".trk"])), LINES)
    assert_same(load(nib.streamlines.load(samples[".trk"], lazy_load=True)), LINES)
    assert_same(load(iter(LINES)), LINES)
    for nonsense in 3, [np.ones((4, 2))], REFERENCE:
        with pytest.raises(InputError, match="not streamlines"):
            load(nonsense)


def test_mrtrix_reads_what_we_write(tmp_path, mrtrix):
    write_streamlines(tmp_path / "a.tck", LINES)
    mrtrix("tckedit", tmp_path / "a.tck", tmp_path / "b.tck")
    assert_same(nib.streamlines.load(tmp_path / "b.tck").streamlines, LINES, 0)


@pytest.mark.parametrize("extension", FORMATS)
@settings(quick, max_examples=150)
@given(st.lists(st.tuples(st.integers(0, 3000), st.binary(min_size=1, max_size=4)), max_size=4))
def test_damage_gives_streamlines_or_a_refusal(extension, samples, edits):
    data, damaged = bytearray(samples[extension].read_bytes()), samples[extension].with_stem("bad")
    for at, patch in edits:
        data[at % len(data) : at % len(data) + len(patch)] = patch
    damaged.write_bytes(data)
    try:
        lines = load(damaged)
    except InputError as error:
        assert str(damaged) in str(error)
    else:
        assert all(np.isfinite(line).all() for line in lines)


@pytest.mark.filterwarnings("ignore")
def test_files_of_other_programs(shared):
    refused = {
        "colby.trk": "--reference",
        "no_header_end.tck": "no END",
        "no_header_end_eof.tck": "no END",
        "no_magic_number.tck": "does not start",
    }
    paths = sorted((shared / "data/formats").glob("*.t*"))
    assert len(paths) >= 20
    for path in paths:
        if path.name in refused:
            with pytest.raises(InputError, match=refused[path.name]):
                load(path)
        elif path.suffix == ".trx":
            with zipfile.ZipFile(path) as archive:
                stored = {
                    name.split(".")[0]: np.frombuffer(archive.read(name), name.split(".")[-1])
                    for name in archive.namelist()
                    if name.startswith(("positions", "offsets"))
                }
            parts = np.split(stored["positions"].reshape(-1, 3), stored["offsets"][1:].astype(int))
            found = load(path, 5000)
            assert_same(found, [part for part in parts if len(part)], 0)
            assert len(found) == {"afq": 508, "colby": 2, "dpsv": 460}[path.stem]
        else:
            assert_same(load(path), nib.streamlines.load(path).streamlines)


def test_trx_keeps_its_json_and_needs_no_zip64(samples, tmp_path):
    (tmp_path / "a.trx").write_bytes(samples[".trx"].read_bytes())
    legends = "dps/rank.json", "dpv/fa.json", "dpg/late/colour.json", "notes.json"
    with zipfile.ZipFile(tmp_path / "a.trx", "a") as archive:
        for name in *legends, "dps/.DS_Store":
            archive.writestr(name, '{"0": "ab"}')
    assert_same(load(tmp_path / "a.trx"), LINES)
    open_tractogram(tmp_path / "a.trx").write_subset(tmp_path / "b.trx", KEEP)
    written = (tmp_path / "b.trx").read_bytes()
    with zipfile.ZipFile(tmp_path / "b.trx") as archive:
        assert {archive.read(name) for name in legends} == {b'{"0": "ab"}'}
        for entry in archive.infolist():  # where trx-python 0.3 looks for the data
            start = entry.header_offset + 30 + len(entry.filename)
            assert written[start : start + entry.file_size] == archive.read(entry)


@pytest.mark.parametrize("in_memory", [False, True])
def test_trx_has_zip64_exactly_where_a_member_needs_it(in_memory, samples, tmp_path, monkeypatch):
    tractogram = open_tractogram(stateful() if in_memory else samples[".trx"])
    for limit in 623, 624:  # the kept positions take 624 bytes
        monkeypatch.setattr(zipfile, "ZIP64_LIMIT", limit)
        tractogram.write_subset(tmp_path / "b.trx", KEEP)
        assert_same(load(tmp_path / "b.trx"), LINES[::2])
        with zipfile.ZipFile(tmp_path / "b.trx") as archive:
            at = archive.getinfo("positions.3.float32").header_offset
        assert bool((tmp_path / "b.trx").read_bytes()[at + 28]) == (limit == 623)


def test_a_reference_places_a_trk_without_an_origin_or_is_said_to_be_unused(samples, tmp_path):
    bare, shift = np.diag([-2.0, -2, 2, 1]), [30, 20, -9]
    header = {"voxel_to_rasmm": bare, "voxel_sizes": (2, 2, 2), "dimensions": (9, 8, 7)}
    lines = nib.streamlines.Tractogram(LINES, affine_to_rasmm=np.eye(4))
    nib.streamlines.save(lines, tmp_path / "a.trk", header=header | {"voxel_order": "LPS"})
    scan = nib.Nifti1Image(np.ones((9, 8, 7), "u1"), nib.affines.from_matvec(bare[:3, :3], shift))
    for reference in scan, nib.as_closest_canonical(scan):
        assert_same(load(tmp_path / "a.trk", reference=reference), [line + shift for line in LINES])
    for extension in ".trk", ".tck", ".trx":
        with collect_warnings() as notes:
            assert_same(load(samples[extension], reference=scan), LINES)
        assert "is not used" in notes[0]

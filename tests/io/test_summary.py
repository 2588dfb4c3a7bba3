import hashlib
import json
import os
import warnings
from pathlib import Path

import numpy as np
import pytest

from connectofilter.io.results import records
from connectofilter.io.results.summary import (
    FORMAT_VERSION,
    file_hash,
    read_summary,
    start_hashing,
    write_summary,
)
from connectofilter.runtime.errors import InputError
from connectofilter.runtime.messages import collect_warnings, info, logger, silence, warn

DATA = Path(__file__).parents[2] / "data"


def test_a_summary_is_strict_json_with_hashes(tmp_path):
    (source := tmp_path / "input").write_bytes(b"voxels")
    start_hashing(source, None, tmp_path / "absent")
    inputs = {"dwi": source, "runs": [source], "mask": None, "atlas": np.ones(2)}
    written = write_summary(
        tmp_path / "s.json", "filter", inputs, {"tol": np.float32(0.5)}, gap=np.array([1, np.nan])
    )
    found = json.loads((tmp_path / "s.json").read_text(), parse_constant=pytest.fail)
    assert found == written == read_summary(tmp_path / "s.json")
    entry = {"path": str(source), "sha256": hashlib.sha256(b"voxels").hexdigest()}
    assert found["inputs"] == {"dwi": entry, "runs": [entry], "atlas": {"in_memory": "ndarray"}}
    assert (found["settings"], found["gap"]) == ({"tol": 0.5}, [1, None])
    assert found["versions"]["numpy"] == np.__version__


def test_a_changed_file_is_hashed_again(tmp_path):
    for content in b"first", b"other":
        (tmp_path / "input").write_bytes(content)
        assert file_hash(tmp_path / "input") == hashlib.sha256(content).hexdigest()


@pytest.mark.parametrize(
    ("files", "named"),
    [
        ("a.mih b.dat c.dat", "a.mih"),
        ("a.hdr a.img", "a.hdr"),
        ("a.hdr a.img a.mat", "a.img"),
        ("a.1.hdr.gz a.1.img.gz", "a.1.img.gz"),
        ("a+tlrc.HEAD a+tlrc.BRIK.gz", "a+tlrc.HEAD"),
    ],
)
def test_an_image_in_several_files_changes_with_each_of_them(files, named, tmp_path):
    paths, image = [tmp_path / name for name in files.split()], tmp_path / named
    for path in *paths, tmp_path / "a.nii":
        path.write_text(f"mrtrix image\nfile: b.dat\nfile: c.dat 4\n# {path.name} old")
        os.utime(path, (0, 0))
    lines = "".join(hashlib.sha256(path.read_bytes()).hexdigest() + "\n" for path in paths)
    assert file_hash(image) == hashlib.sha256(lines.encode()).hexdigest()
    for day, path in enumerate(paths, 1):
        stamps = records.stamp_inputs({"mask": [image]})["mask"]
        assert records.unchanged([image], stamps)
        path.write_text(path.read_text().replace("old", "new"))
        os.utime(path, (0, 86400 * day))
        assert not records.unchanged([image], stamps)


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_every_released_format_opens(version):
    summary = read_summary(DATA / f"summary-v{version}.json")
    assert (summary["format_version"], summary["command"]) == (version, "filter")
    assert len(summary["inputs"]["tractogram"]["sha256"]) == 64


@pytest.mark.parametrize(
    ("text", "message"), [('{"format_version": 99}', "Upgrade"), ("[]", "not a"), ("{", "not a")]
)
def test_other_files_are_refused(text, message, tmp_path):
    (tmp_path / "s.json").write_text(text)
    with pytest.raises(InputError, match=message):
        read_summary(tmp_path / "s.json")


def test_each_job_collects_its_own_warnings_once(caplog):
    with collect_warnings() as everything:
        for _ in range(2):
            with collect_warnings() as notes:
                warn("ours")
                warn("ours")
                warnings.warn("a solver's", UserWarning, stacklevel=1)
            assert notes == ["ours", "a solver's"]
    assert everything == notes
    assert caplog.messages == 2 * notes


def test_silence_still_collects(caplog):
    with caplog.at_level("INFO", logger.name), collect_warnings() as notes, silence():
        info("a step")
        warn("a worry")
    assert (notes, caplog.messages) == (["a worry"], [])

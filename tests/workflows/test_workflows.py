import json
import runpy
import shlex
import shutil
from pathlib import Path

import click
import nibabel as nib
import numpy as np
import pytest

from connectofilter import evaluate, filter_tractogram
from connectofilter.cli import main
from connectofilter.io.tables import read_table

WORKFLOWS = Path(__file__).parents[2] / "workflows"
COMMANDS = ["filter", "decode", "bids"]
QSIPREP = "sub-01_space-ACPC_desc-preproc_dwi"


def as_of_qsiprep(scan, folder, stem=QSIPREP):
    """The scan as LPS+, with a lone .bvec along its voxel axes, which FSL's rule would mirror."""
    shutil.copytree(scan, folder, ignore=shutil.ignore_patterns("dwi.*"))
    image = nib.load(scan / "dwi.nii.gz").as_reoriented([[0, -1], [1, -1], [2, 1]])
    assert nib.aff2axcodes(image.affine) == ("L", "P", "S")
    image.to_filename(folder / f"{stem}.nii.gz")
    np.savetxt(folder / f"{stem}.bvec", (np.loadtxt(scan / "dwi.b")[:, :3] * [-1, -1, 1]).T)
    shutil.copy(scan / "dwi.bval", folder / f"{stem}.bval")
    return [folder / f"{stem}.{ending}" for ending in ("nii.gz", "bval", "bvec")]


def test_the_recipe_goes_from_a_scan_to_its_true_connectome(scan, tool, mrtrix, tmp_path):
    files = *as_of_qsiprep(scan, tmp_path / scan.name), scan / "mask.nii.gz", scan / "atlas.nii.gz"
    recipe = [WORKFLOWS / "scan_to_connectome.sh", *files, "my results"]
    tool(*recipe, "--no-report", STREAMLINES="2000", THREADS="1", MRTRIX_RNG_SEED="1")
    out = tmp_path / "my results"
    scores = evaluate(out / "filtered/connectome.csv", scan / "truth.csv")
    assert scores.true_bundles == 5
    assert scores.pearson_r > 0.9
    assert {path.name for path in out.iterdir()} == {
        "filtered",
        "tracks.tck",
        "qsiprep_as_fsl.bvec",
    }


@pytest.mark.parametrize(
    ("stem", "maker", "rule", "given"),
    [
        ("sub-01_desc-preproc_dwi", "QSIPrep", "auto", "out/qsiprep_as_fsl.bvec"),
        (QSIPREP, "micapipe", "auto", f"{QSIPREP}.bvec"),
        (QSIPREP, "QSIPrep", "fsl", f"{QSIPREP}.bvec"),
        ("dwi", "QSIPrep", "auto", "dwi.bvec"),
        ("dwi", "", "qsiprep", "out/qsiprep_as_fsl.bvec"),
        ("dwi", "", "qsiprep", "dwi.b"),
    ],
)
def test_the_recipe_s_choice_of_gradients(stem, maker, rule, given, scan, tool, mrtrix, tmp_path):
    dwi, bval, bvec = as_of_qsiprep(scan, tmp_path / "sub-01/ses-1/dwi", stem)
    np.savetxt(bvec, directions := np.loadtxt(bvec).T)  # in three columns
    if given.endswith(".b"):
        shutil.copy(scan / "dwi.b", dwi.parent)
    (tmp_path / "dataset_description.json").write_text(
        json.dumps({"GeneratedBy": [{"Name": maker}]})
    )
    (tmp_path / "out").mkdir(), (tmp_path / "out/tracks.tck").touch()
    words = WORKFLOWS / "scan_to_connectome.sh", dwi, bval, bvec, "mask", "atlas", "out"
    script = 'connectofilter() { echo "$@"; }; source "$0" "$@"'
    assert f"{given} --mask" in tool("bash", "-c", script, *words, BVEC_RULE=rule)
    if given.startswith("out"):
        np.testing.assert_array_equal(np.loadtxt(tmp_path / given), directions * [-1, 1, 1])


def test_snakemake_filters_each_subject_once(scan, tool, tmp_path):
    shutil.copytree(WORKFLOWS / "snakemake", tmp_path, dirs_exist_ok=True)
    config = tmp_path / "config.yaml"
    config.write_text(config.read_text().replace("/dwi.", f"/{QSIPREP}."))
    as_of_qsiprep(scan, tmp_path / "data" / scan.name)
    as_of_qsiprep(scan, tmp_path / "data/untracked")[0].with_name("tracks.tck").unlink()
    words = ["--cores", "1", "--config", 'options=["--penalty", "none", "--no-report"]']
    assert "untracked has a scan but no tractogram" in tool("snakemake", *words)
    table = read_table(tmp_path / "results/cohort.tsv")
    assert list(table.text("subject")) == [scan.name]
    result = tmp_path / table.text("connectome")[0]
    unturned = filter_tractogram(
        scan / "tracks.tck",
        **{role: scan / f"{role}.nii.gz" for role in ("dwi", "mask", "atlas")},
        penalty="none",
    ).connectome
    assert evaluate(result, unturned).misplaced_weight < 0.01
    assert "Nothing to be done" in tool("snakemake", "--dry-run", *words)

    # A rerun with the rule named, which leaves what a stopped job would have left.
    (kept := result.with_name("checkpoint")).touch()
    tool("snakemake", *words, "bvec_rule=qsiprep")
    inputs = json.loads(kept.with_name("summary.json").read_text())["inputs"]
    assert "/results/gradients/" in inputs["bvec"]["path"] and kept.exists()
    assert evaluate(result, unturned).misplaced_weight < 0.01

    shutil.copy(scan / "dwi.b", tmp_path / "data" / scan.name / f"{QSIPREP}.b")
    assert "--grad=" in tool("snakemake", "--dry-run", "--printshellcmds", *words)


@pytest.mark.parametrize("name", COMMANDS)
def test_the_descriptors_are_valid_and_match_the_command_line(name, tool):
    path = WORKFLOWS / "boutiques" / f"{name}.json"
    describe = runpy.run_path(str(path.with_name("describe.py")))["describe"]
    assert json.loads(path.read_text()) == describe(name), "run workflows/boutiques/describe.py"
    assert "OK" in tool("bosh", "validate", path)


def test_boutiques_launches_the_filter(scan, tool, tmp_path):
    inputs = {"tractogram": "tracks.tck", "map": "icvf.nii.gz", "atlas": "atlas.nii.gz"}
    invocation = {key: str(scan / name) for key, name in inputs.items()}
    invocation |= {"out": "results", "penalty": "none", "no_report": True, "threads": 1}
    (tmp_path / "invocation.json").write_text(json.dumps(invocation))
    launch = ["exec", "launch", "--no-container", "--skip-data-collection"]
    tool("bosh", *launch, WORKFLOWS / "boutiques/filter.json", "invocation.json")
    assert evaluate(tmp_path / "results/connectome.csv", scan / "truth.csv").true_bundles == 5


def test_boutiques_passes_lists_and_quoted_options_as_the_app_expects(tool, tmp_path):
    invocation = {"bids_dir": "in", "out": "my out", "level": "participant"}
    invocation |= {"participant_label": ["01", "02"], "filter_options": "--penalty l1"}
    (tmp_path / "invocation.json").write_text(json.dumps(invocation))
    descriptor = WORKFLOWS / "boutiques/bids.json"
    printed = tool("bosh", "exec", "simulate", descriptor, "-i", "invocation.json")
    words = shlex.split(printed.partition("connectofilter bids")[2])
    parsed = main.get_command(click.Context(main), "bids").make_context("bids", words).params
    assert parsed["participant_label"] == ("01", "02")
    assert (parsed["out"], parsed["filter_options"]) == (Path("my out"), {"penalty": "l1"})

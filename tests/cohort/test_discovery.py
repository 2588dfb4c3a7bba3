import json
import os

import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

from connectofilter.cli import main
from connectofilter.cohort.discovery import plan_jobs
from connectofilter.cohort.plan import Request
from connectofilter.io.bids import join_entities, parse_name

RECON = "derivatives/qsirecon/derivatives/qsirecon-MRtrix3_act-HSVS"
MNI = "space-MNI152NLin2009cAsym"


def touch(root, folder, stem, *endings):
    levels = [part for part in stem.split("_") if part.startswith(("sub-", "ses-"))]
    kind = "func" if "task-" in stem else "dwi"
    parent = root.joinpath(folder, *levels, *[kind] * bool(levels))
    parent.mkdir(parents=True, exist_ok=True)
    for ending in endings:
        (parent / f"{stem}_{ending}").touch()


def diffusion(root, stem="sub-01_space-ACPC", atlases=("AAL116",)):
    scan = [f"desc-preproc_dwi.{extension}" for extension in ("nii.gz", "bval", "bvec", "b")]
    touch(root, "derivatives/qsiprep", stem, *scan, "desc-brain_mask.nii.gz", "dwiref.nii.gz")
    touch(root, RECON, stem, "model-ifod2_streamlines.tck.gz")
    for atlas in atlases:
        files = [f"seg-{atlas}_dseg.{extension}" for extension in ("nii.gz", "mif.gz", "txt")]
        touch(root, "derivatives/qsirecon", stem, *files)


def functional(root, stem, spaces=(MNI,), events=True, confounds="timeseries"):
    files = ("desc-preproc_bold.nii.gz", "desc-preproc_bold.json", "desc-brain_mask.nii.gz")
    for space in spaces:
        touch(root, "derivatives/fmriprep", f"{stem}_{space}", *files)
    touch(root, "derivatives/fmriprep", stem, f"desc-confounds_{confounds}.tsv")
    touch(root, "", stem, "bold.nii.gz", *["events.tsv"] * events)


def jobs(root, **selection):
    return {job.name: job for job in plan_jobs([root], Request(**selection)).jobs}


def names(job, role):
    return [path.name for path in job.inputs[role]]


def test_each_session_run_and_atlas_is_a_job_with_its_own_files(tmp_path):
    stems = ["sub-01_ses-a_run-1_space-ACPC", "sub-01_ses-a_run-2_space-ACPC"]
    stems += ["sub-01_ses-b_space-T1w", "sub-010_space-ACPC"]
    for stem in stems:
        diffusion(tmp_path, stem, atlases=("AAL116", "4S156Parcels"))
    found = jobs(tmp_path)
    assert len(found) == 8
    for stem in stems:
        job = found[f"{stem}_model-ifod2_seg-AAL116"]
        assert {role: names(job, role)[0].removeprefix(stem) for role in job.inputs} == {
            "tractogram": "_model-ifod2_streamlines.tck.gz",
            "dwi": "_desc-preproc_dwi.nii.gz",
            "grad": "_desc-preproc_dwi.b",
            "mask": "_desc-brain_mask.nii.gz",
            "atlas": "_seg-AAL116_dseg.nii.gz",
            "lut": "_seg-AAL116_dseg.txt",
        }
    chosen = jobs(tmp_path, participants=["01"], sessions=["b"], atlases=["AAL116"])
    assert list(chosen) == ["sub-01_ses-b_space-T1w_model-ifod2_seg-AAL116"]


def test_a_scan_without_atlas_or_fsl_gradients_is_still_filtered(tmp_path):
    diffusion(tmp_path, atlases=())
    next(tmp_path.rglob("*.bvec")).unlink()
    touch(tmp_path, RECON, "sub-01_space-ACPC", "bundle-Fornix_streamlines.tck.gz")
    (job,) = jobs(tmp_path).values()
    assert set(job.inputs) == {"tractogram", "dwi", "grad", "mask"}


@pytest.mark.parametrize(
    ("folder", "space", "description", "rule"),
    [
        ("qsiprep-1.0", "", None, True),
        ("prep", "_space-T1w", None, True),
        ("prep", "", None, False),
        ("prep", "", {"GeneratedBy": [{"Name": "QSIPrep"}]}, True),
        ("prep", "", {"PipelineDescription": {"Name": "qsiprep"}}, True),
        ("prep", "_space-T1w", {"GeneratedBy": [{"Name": "dMRIPrep"}]}, False),
    ],
)
def test_only_qsiprep_s_lone_bvec_gets_its_rule(tmp_path, folder, space, description, rule):
    scan = [f"desc-preproc_dwi.{extension}" for extension in ("nii.gz", "bval", "bvec")]
    touch(tmp_path, folder, f"sub-01{space}", *scan, "streamlines.tck")
    if description:
        (tmp_path / folder / "dataset_description.json").write_text(json.dumps(description))
    (job,) = jobs(tmp_path).values()
    assert "bvec" in job.inputs and bool(job.rules) == rule


@pytest.mark.parametrize("kept", ["part-mag", "chunk-1", "part-mag_chunk-01"])
def test_a_scan_pairs_with_a_tractogram_that_dropped_its_part_or_chunk(tmp_path, kept):
    diffusion(tmp_path)
    for path in list(tmp_path.glob("derivatives/qsiprep/sub-01/dwi/*")):
        path.rename(path.with_name(path.name.replace("_space", f"_{kept}_space")))
    prep = tmp_path, "derivatives/qsiprep"
    touch(*prep, "sub-01_part-phase_space-ACPC", "desc-preproc_dwi.nii.gz", "desc-preproc_dwi.b")
    plan = plan_jobs([tmp_path], Request())
    (job,) = plan.jobs
    assert not plan.skipped
    assert all(kept in names(job, role)[0] for role in ("dwi", "grad", "mask"))

    touch(*prep, f"sub-01_{kept.replace('1', '2')}_space-ACPC", "desc-preproc_dwi.nii.gz")
    (job,) = jobs(tmp_path).values()
    assert ("matches both" in (job.problem or "")) == ("chunk" in kept)


def test_magnitude_runs_find_files_that_do_not_say_so_and_phase_is_not_decoded(tmp_path):
    functional(tmp_path, "sub-01_task-a")
    for part in "mag", "phase":
        stem = f"sub-01_task-a_part-{part}_{MNI}"
        touch(tmp_path, "derivatives/fmriprep", stem, "desc-preproc_bold.nii.gz")
    next(tmp_path.rglob("*task-a_space*_bold.nii.gz")).unlink()
    (job,) = jobs(tmp_path).values()
    assert "part-mag" in names(job, "images")[0]
    assert set(job.inputs) == {"images", "events", "confounds", "masks", "sidecars"}


def test_of_multi_echo_runs_the_combination_is_decoded_under_either_name(tmp_path):
    for subject, combined in ("01", ""), ("02", "_echo-1"):
        stem = f"sub-{subject}_task-a"
        functional(tmp_path, stem, spaces=())
        for ending in "_echo-1", "_echo-2", f"{combined}_{MNI}":
            touch(tmp_path, "derivatives/fmriprep", stem + ending, "desc-preproc_bold.nii.gz")
    assert list(jobs(tmp_path)) == [f"sub-01_task-a_{MNI}", f"sub-02_task-a_echo-1_{MNI}"]


def test_the_names_that_qsirecon_wrote_before_it_left_qsiprep(tmp_path):
    stem = "sub-01_acq-a_space-T1w_desc-preproc"
    touch(tmp_path, "qsiprep", stem, "dwi.nii.gz", "dwi.b", "dwi.b_table.txt")
    touch(tmp_path, "qsirecon-MRtrix3", stem, "model-SD_Stream_streamlines.tck")
    touch(tmp_path, "qsirecon-anat", f"{stem}_atlas-aal116", "dseg.nii.gz", "dseg.txt")
    (job,) = jobs(tmp_path).values()
    assert job.name == "sub-01_acq-a_space-T1w_tracks-preproc_model-SDStream_seg-aal116"
    assert names(job, "lut") == [f"{stem}_atlas-aal116_dseg.txt"]


def test_each_parcellation_gets_its_own_table_however_it_is_named(tmp_path):
    diffusion(tmp_path)
    place = tmp_path, "derivatives/qsirecon"
    touch(*place, "sub-01_space-ACPC", "seg-AAL116_desc-mrtrix_dseg.txt")  # numbers the .mif.gz
    for atlas in "atlas-Yeo_seg-7n", "atlas-Yeo_seg-17n", "atlas-Bare":
        touch(*place, "sub-01_space-ACPC", f"{atlas}_res-2_dseg.nii.gz")
    for atlas in "atlas-Yeo_seg-7n", "atlas-Yeo_seg-17n", "desc-aseg":
        touch(*place, atlas, "dseg.tsv")
    found = {job.entities["seg"]: job for job in jobs(tmp_path).values()}
    assert "lut" not in found.pop("Bare").inputs
    assert {name: names(job, "lut")[0] for name, job in found.items()} == {
        "AAL116": "sub-01_space-ACPC_seg-AAL116_dseg.txt",
        "Yeo+7n": "atlas-Yeo_seg-7n_dseg.tsv",
        "Yeo+17n": "atlas-Yeo_seg-17n_dseg.tsv",
    }


def test_tractograms_of_two_pipelines_need_a_choice(tmp_path):
    diffusion(tmp_path)
    other = RECON.replace("HSVS", "None")
    touch(tmp_path, other, "sub-01_space-ACPC", "model-ifod2_streamlines.tck.gz")
    (job,) = jobs(tmp_path).values()
    assert "MRtrix3_act-HSVS, MRtrix3_act-None" in job.problem
    (job,) = jobs(tmp_path, recon="MRtrix3_act-None").values()
    assert job.inputs["tractogram"][0].is_relative_to(tmp_path / other)


def test_a_missing_scan_or_atlas_is_a_problem_of_that_subject_alone(tmp_path):
    for subject in "123":
        diffusion(tmp_path, f"sub-{subject}_space-ACPC", ["AAL116" if subject != "2" else "Other"])
    next(tmp_path.rglob("sub-3*_dwi.nii.gz")).unlink()
    first, second, third = jobs(tmp_path, atlases=["AAL116"]).values()
    assert first.problem is None
    assert "no atlas *_seg-AAL116" in second.problem and "Other" in second.problem
    assert "no matching *_desc-preproc_dwi" in third.problem


def test_an_atlas_in_another_space_is_never_used_and_never_passed_over_in_silence(tmp_path):
    diffusion(tmp_path, atlases=())
    touch(tmp_path, "derivatives/qsirecon", f"sub-01_{MNI}", "seg-AAL116_dseg.nii.gz")
    plan = plan_jobs([tmp_path], Request())
    assert "atlas" not in plan.jobs[0].inputs
    assert "seg-AAL116" in plan.skipped[0]


def test_runs_are_decoded_together_in_order_with_their_own_tables(tmp_path):
    for run in (10, 2, 1):
        functional(tmp_path, f"sub-01_task-a_run-{run}", (MNI, "space-T1w"), confounds="regressors")
    functional(tmp_path, "sub-01_task-rest", events=False)
    plan = plan_jobs([tmp_path], Request())
    (job,) = plan.jobs
    assert job.name == f"sub-01_task-a_{MNI}"
    for role in ("images", "events", "confounds", "masks", "sidecars"):
        assert [name.split("_")[2] for name in names(job, role)] == ["run-1", "run-2", "run-10"]
    assert "task-rest: no events" in plan.skipped[0]
    assert list(jobs(tmp_path, space="T1w")) == ["sub-01_task-a_space-T1w"]


def test_events_are_inherited_and_a_padded_run_number_matches(tmp_path):
    for run in (1, 2):
        functional(tmp_path, f"sub-01_task-a_run-{run}", events=False)
    touch(tmp_path, "", "sub-01_task-a_run-02", "events.tsv")
    (job,) = jobs(tmp_path).values()
    assert "run-1" in job.problem and "no matching *_events.tsv" in job.problem
    touch(tmp_path, "", "task-a", "events.tsv")
    (job,) = jobs(tmp_path).values()
    assert names(job, "events") == ["task-a_events.tsv", "sub-01_task-a_run-02_events.tsv"]


def test_of_several_events_tables_the_lowest_in_the_tree_is_taken(tmp_path):
    functional(tmp_path, "sub-01_ses-a_task-a_acq-b_run-1", events=False)
    for table in (
        "task-a_acq-b_run-1_events.tsv",
        "sub-01/sub-01_task-a_events.tsv",
        "sub-01/sub-01_task-a_acq-b_run-1_events.tsv",
        "sub-01/ses-a/sub-01_ses-a_task-a_events.tsv",
        "sub-01/ses-a/func/sub-01_ses-a_task-a_events.tsv",
    ):
        (tmp_path / table).touch()
        (job,) = jobs(tmp_path).values()
        assert job.inputs["events"] == [tmp_path / table]


def test_sessions_are_decoded_apart_unless_pooled(tmp_path):
    for session in "ab":
        functional(tmp_path, f"sub-01_ses-{session}_task-a")
    assert len(jobs(tmp_path)) == 2
    (job,) = jobs(tmp_path, pool_sessions=True).values()
    assert len(job.inputs["images"]) == 2
    assert job.folder(tmp_path) == tmp_path / "sub-01" / "func"


def test_two_resolutions_need_a_choice(tmp_path):
    functional(tmp_path, "sub-01_task-a", (f"{MNI}_res-1", f"{MNI}_res-2"))
    (job,) = jobs(tmp_path).values()
    assert "MNI152NLin2009cAsym:res-1, MNI152NLin2009cAsym:res-2" in job.problem
    assert list(jobs(tmp_path, space="MNI152NLin2009cAsym:res-2")) == [f"sub-01_task-a_{MNI}_res-2"]


def test_derivatives_may_be_elsewhere_or_linked_twice(tmp_path):
    functional(tmp_path / "raw", "sub-01_task-a")
    (tmp_path / "raw/derivatives").rename(tmp_path / "elsewhere")
    assert not plan_jobs([tmp_path / "raw"], Request()).jobs
    os.symlink(tmp_path / "elsewhere", tmp_path / "raw/derivatives")
    (job,) = plan_jobs([tmp_path / "raw", tmp_path / "elsewhere"], Request()).jobs
    assert job.problem is None


@pytest.mark.parametrize(
    "words",
    [
        "IN OUT participant --participant-label 01 sub-03",
        "IN OUT participant --participant_label sub-01 03 --only filter",
        "--participant-label 01 03 IN OUT participant",
        "IN OUT --participant-label 01 --participant-label=03 participant",
    ],
)
def test_a_dry_run_lists_the_chosen_participants_and_writes_nothing(tmp_path, words):
    for subject in ("01", "02", "03"):
        diffusion(tmp_path / "in", f"sub-{subject}_space-ACPC")
    paths = {"IN": str(tmp_path / "in"), "OUT": str(tmp_path / "out")}
    result = CliRunner().invoke(
        main, ["bids", *(paths.get(w, w) for w in words.split()), "--dry-run"]
    )
    assert result.exit_code == 0, result.output
    listed = [line.split()[1][:6] for line in result.stdout.splitlines() if "to run" in line]
    assert listed == ["sub-01", "sub-03"]
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["out", "participant", "--participant-label", "7"], "no participant 7. Choose among: 01"),
        (["out", "participant", "--only", "decode"], "nothing to filter or decode"),
        (["out", "participant", "--filter-options", "--penalti l1"], "--penalti"),
        (["out", "participant", "--filter-options", "--mask m.nii"], "--mask cannot be given"),
        (["out", "participant", "--filter-options", "--hierarchy h.tsv"], "no such file"),
        (["out", "participant", "--filter-options", "--lesion m.nii"], "--lesions finds each"),
        (["out", "participant", "--mean", "maps/fa.nii.gz"], "each scan's own map"),
        (["out", "participant", "--mean", "fa", "--mean", "param-FA"], "named desc-meanFA"),
        (["out", "participant", "--only", "decode", "--exemplars"], "leaves nothing for"),
        (["out", "participant", "--queue", "long"], "Add --slurm"),
        (["out", "group"], "Run the participant level"),
        ([".", "participant"], "the output is an input"),
        (["derivatives/qsiprep", "participant"], "holds another BIDS dataset"),
    ],
)
def test_bad_usage_is_refused_before_any_work(tmp_path, monkeypatch, words, message):
    diffusion(tmp_path)
    (tmp_path / "derivatives/qsiprep/dataset_description.json").write_text('{"Name": "QSIPrep"}')
    before = sorted(tmp_path.rglob("*"))
    monkeypatch.chdir(tmp_path)
    result = CliRunner().invoke(main, ["bids", ".", *words])
    assert result.exit_code == 2
    assert message in result.stderr
    assert sorted(tmp_path.rglob("*")) == before


@settings(derandomize=True, deadline=None)
@given(
    st.dictionaries(st.from_regex("[a-z]+", fullmatch=True), st.text("aZ09+/ <$._-", min_size=1)),
)
def test_a_name_is_parsed_whole_or_not_at_all(tmp_path_factory, entities):
    root = tmp_path_factory.getbasetemp()
    path = root / f"{join_entities(entities)}_dwi.nii.gz".removeprefix("_").replace("/", "\\")
    file = parse_name(path, root)
    if all(set(label) <= set("aZ09+") for label in entities.values()):
        assert (file.entities, file.suffix, file.extension) == (entities, "dwi", ".nii.gz")
    elif file:
        assert set("".join(file.entities.values())) <= set("aZ09+")


@pytest.mark.parametrize(("with_t1w", "used"), [("1", "1"), ("12", "2"), ("13", "1")])
def test_choosing_a_session_does_not_change_its_meshes(tmp_path, with_t1w, used):
    for session in "123":
        touch(tmp_path, "", f"sub-01_ses-{session}_task-faces", "events.tsv")
        run = f"sub-01_ses-{session}_task-faces_space-fsLR_den-91k"
        touch(tmp_path, "derivatives/fmriprep", run, "bold.dtseries.nii")
    mesh = "sub-01_ses-{}_hemi-{}_space-fsLR_den-32k_midthickness.surf.gii"
    for session in with_t1w:
        (folder := tmp_path / f"derivatives/fmriprep/sub-01/ses-{session}/anat").mkdir()
        for side in "LR":
            (folder / mesh.format(session, side)).touch()
    [job] = jobs(tmp_path, sessions=["2"]).values()
    assert names(job, "mesh") == [mesh.format(used, side) for side in "LR"]
    assert job == jobs(tmp_path)[job.name]

# Where each subject's files are. An MRtrix table dwi.b beside dwi.bvec is taken in its place.
tractogram: "data/{subject}/tracks.tck"
dwi: "data/{subject}/dwi.nii.gz"
bval: "data/{subject}/dwi.bval"
bvec: "data/{subject}/dwi.bvec"
mask: "data/{subject}/mask.nii.gz"
atlas: "data/{subject}/atlas.nii.gz"

# Whose rule a .bvec without a .b follows: fsl, qsiprep, or auto, which knows QSIPrep's files by
# their names. For renamed copies of those, set qsiprep.
bvec_rule: auto

# Empty: every subject that has a tractogram. Quote numbers, as in ["01", "02"].
subjects: []
results: "results"

# Further words for `connectofilter filter`, such as ["--lut", "regions.txt"].
options: []

# For one subject.
threads: 4
memory_mb: 8000

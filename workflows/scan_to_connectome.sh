#!/usr/bin/env bash
# From a preprocessed diffusion scan to a filtered connectome: MRtrix3 tracks, connectofilter weighs.
#
#   scan_to_connectome.sh DWI BVAL BVEC MASK ATLAS OUT [options of `connectofilter filter`]
#
# STREAMLINES (1000000) and THREADS (all) are read from the environment. A rerun keeps the
# tractogram in OUT; delete it to track again.
#
# QSIPrep's .bvec does not follow FSL's rule, so an MRtrix table NAME.b beside NAME.bvec is taken in
# its place. A lone .bvec is known as QSIPrep's by its name and dataset; BVEC_RULE=qsiprep or
# BVEC_RULE=fsl overrules that.
set -euo pipefail

if (($# < 6)); then
    echo "usage: $0 DWI BVAL BVEC MASK ATLAS OUT [options of connectofilter filter]" >&2
    exit 2
fi
dwi=$1 bval=$2 bvec=$3 mask=$4 atlas=$5 out=$6
shift 6
if [[ -n ${THREADS:-} ]]; then
    export MRTRIX_NTHREADS=$THREADS
    set -- --threads "$THREADS" "$@"
fi

rule=${BVEC_RULE:-auto}
if [[ ! $rule =~ ^(auto|fsl|qsiprep)$ ]]; then
    echo "BVEC_RULE is '$rule'. Set it to auto, fsl or qsiprep." >&2
    exit 2
fi

is_qsiprep() {
    local name=${bvec##*/} top description
    [[ $name == *-preproc_dwi.* && ${dwi##*/} == "${name%.*}".* ]] || return
    [[ $(mrinfo "$dwi" -strides) == "-1 -2 3"* ]] || return # it stores LPS+ only
    top=$(cd "$(dirname "$bvec")" && pwd)
    [[ $top =~ ^(.*)/sub-[^/]*(/[^/]*){0,2}$ ]] && top=${BASH_REMATCH[1]}
    description=$top/dataset_description.json
    if grep -Eqs '"(GeneratedBy|PipelineDescription)"' "$description"; then
        grep -Eqi '"Name" *: *"[^"]*qsiprep' "$description"
    else
        grep -qi qsiprep <<<"${top##*/}" || [[ $name =~ _space-(ACPC|T1w)_ ]]
    fi
}

grad=${bvec%.*}.b
if [[ -e $grad ]]; then
    echo "Using the gradient table $grad" >&2
    for_mrtrix=(-grad "$grad") for_filter=(--grad "$grad")
else
    if [[ $rule == qsiprep ]] || { [[ $rule == auto ]] && is_qsiprep; }; then
        echo "Reading $bvec by QSIPrep's rule" >&2
        mkdir -p "$out"
        # Negate x: the first of three rows, or else of three columns.
        awk '{ gsub(/[,;\r]/, " ") } !NF || /^#/ { next } { rows++ }
            NF == 3 || rows == 1 {
                for (i = 1; i <= (NF == 3 ? 1 : NF); i++) if (!sub(/^-/, "", $i)) $i = "-" $i
            } 1' "$bvec" >"$out/qsiprep_as_fsl.bvec"
        bvec=$out/qsiprep_as_fsl.bvec
    fi
    for_mrtrix=(-fslgrad "$bvec" "$bval") for_filter=(--bval "$bval" --bvec "$bvec")
fi

if [[ ! -e $out/tracks.tck ]]; then
    mkdir -p "$out"
    work=$(mktemp -d "$out/.tracking.XXXXXX")
    trap 'rm -rf "$work"' EXIT

    # Fibre orientations, from the outermost shell.
    mrconvert "$dwi" "${for_mrtrix[@]}" "$work/dwi.mif"
    dwi2response tournier "$work/dwi.mif" "$work/response.txt" -mask "$mask" -scratch "$work"
    dwi2fod csd "$work/dwi.mif" "$work/response.txt" "$work/fod.mif" -mask "$mask"

    # Track generously: filtering can remove a false bundle, but cannot add a missing one.
    tckgen "$work/fod.mif" "$work/tracks.tck" -seed_image "$mask" -mask "$mask" \
        -select "${STREAMLINES:-1000000}"
    mv "$work/tracks.tck" "$out/tracks.tck"
fi

connectofilter filter "$out/tracks.tck" --dwi "$dwi" "${for_filter[@]}" \
    --mask "$mask" --atlas "$atlas" -o "$out/filtered" "$@"

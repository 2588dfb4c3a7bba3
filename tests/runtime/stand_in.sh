#!/bin/bash
# SLURM's commands, by the name of the link that calls this. Jobs run on this machine. The answers
# are those of the cluster in one_node.py, and test_slurm.py asks the same of both.
top=${0%/*}
no_node="Requested node configuration is not available"

directive() { sed -n "s/^#SBATCH $1//p" <<<"$script" | tail -1; }
refuse() { printf '%s\n' "$@" >&2; exit 1; }

sbatch() {
    local failure="sbatch: error: Batch job submission failed:" trial= reason=None
    if [[ $1 == --test-only ]]; then
        script=$(cat) trial=1 failure="allocation failure:"
    else
        script=$(<"$1")
        echo >>"$top/submitted"
        cp "$1" "$top/job.sh"
        [[ -e $top/full ]] && refuse "over the limit"
    fi
    local partition=$(directive "-p ") time=$(directive "-t ") memory=$(directive --mem=)
    local cpus=$(directive --cpus-per-task=) hours=${time%%:*}
    [[ $time == *[a-z]* ]] && refuse "sbatch: error: Invalid --time specification"
    [[ $partition == absent ]] && refuse "sbatch: error: invalid partition specified: absent" \
        "$failure Invalid partition name specified"
    [[ $partition == closed ]] && refuse "$failure Required partition not available (inactive or drain)"
    if ((${memory%G} + 0 > 62)); then
        [[ $trial ]] || echo "sbatch: error: Memory specification can not be satisfied" >&2
        refuse "$failure $no_node"
    fi
    [[ -e $top/drained ]] &&
        reason="Nodes required for job are DOWN, DRAINED or reserved for jobs in higher priority partitions"
    [[ $partition == narrow ]] && ((cpus > 2)) && reason=PartitionConfig
    if [[ $trial ]]; then # it looks at the nodes, and not at the partition's state or time limit
        [[ $reason == None ]] && exit
        refuse "$failure $no_node"
    fi
    [[ $partition == down ]] && reason=PartitionDown
    # Of several partitions, the reason is that of the last.
    [[ $partition == *short ]] && ((10#$hours > 0)) && reason=PartitionTimeLimit
    if [[ $reason == None ]]; then
        setsid bash "$top/job.sh" >/dev/null 2>&1 &
    else
        setsid sleep 120 >/dev/null 2>&1 &
    fi
    time=${time#0}
    ((10#$hours < 24)) || time=$((hours / 24))-$(printf %02d $((hours % 24))):${time#*:}
    echo "${partition:-long}|$time|$reason" >"$top/queued-$!"
    echo "Billed to project 0"
    echo "Submitted batch job $!"
}

squeue() {
    for job in "$top"/queued-*; do
        ps -o stat= -p "${job##*-}" 2>/dev/null | grep -qv Z || { rm -f "$job"; continue; }
        IFS='|' read -r partition time reason <"$job"
        [[ ${SQUEUE_PARTITION:-$partition} == "$partition" ]] || continue
        [[ $* != *--jobs=* || ${*##*--jobs=} == *${job##*-}* ]] || continue
        [[ $* == *%P* ]] && echo "$partition|$time" || echo "${job##*-} $reason"
    done
}

scancel() {
    touch "$top/cancelled"
    [[ -e $top/busy ]] && sleep 0.5
    for id; do
        [[ -e $top/queued-$id && $(<"$top/queued-$id") == ${SCANCEL_PARTITION:-}* ]] || continue
        kill -- "-$id" 2>/dev/null
        rm -f "$top/queued-$id"
    done
    return 0 # even for a job that it does not know
}

sinfo() {
    [[ $* == *--all*--partition* ]] && refuse "sinfo: error: Conflicting options, -a and -p"
    [[ $* == *long* ]] && echo 1-00:00:00
    [[ $* == *short* ]] && echo 30:00
    [[ $* == *narrow* ]] && echo infinite
    return 0
}

sacct() { echo NODE_FAIL; }

"${0##*/}" "$@"

"""What SLURM's refusals and reasons for waiting mean, and whether the user can mend them."""

import re

from connectofilter.runtime.errors import InputError

# `sbatch --test-only` says this of a job that is too large, and of any job while nodes are drained.
NO_SUCH_NODE = "Requested node configuration is not available"
PARTITION_LIMITS = "PartitionTimeLimit", "PartitionConfig", "PartitionNodeLimit", "MaxMemPerLimit"
FAILED_TO_LAUNCH = "launch failed requeued held"

_ANOTHER_QUEUE = "or choose another --queue."
SHORTER = f"Give a shorter --walltime, {_ANOTHER_QUEUE}"
_ACCOUNT = "Check --queue, and `account` and `job-extra-directives` in jobqueue.yaml."
_RESIZE = f"Change --threads or --memory, {_ANOTHER_QUEUE}"
_REFUSALS = {
    r"Unable to contact|timed out|[Mm]unge|onfiguration source": (
        "SLURM itself does not answer: try later, or ask its administrators."
    ),
    r"inactive or drain": f"That partition is closed for now: try later, {_ANOTHER_QUEUE}",
    r"[Ii]nvalid partition|No partition": "Give --queue a partition that `sinfo` lists.",
    r"--time|time limit": f"Give a --walltime that is allowed, as H:M:S, {_ANOTHER_QUEUE}",
    r"Memory (specification|required)": f"Ask for less --memory, {_ANOTHER_QUEUE}",
    NO_SUCH_NODE: f"Ask for fewer --threads or less --memory, {_ANOTHER_QUEUE}",
    r"Invalid (account|qos|feature)": _ACCOUNT,
}
# Limits on one job, which no waiting lifts. Those on a user or a group pass as other jobs end.
_HOPELESS = {
    r"PartitionTimeLimit|(QOS|Assoc)Max(WallDuration|\w+Minutes)PerJob(Limit)?": SHORTER,
    r"MaxMemPerLimit|(QOS|Assoc)MaxMem(ory)?Per(Job|Node)": (
        f"Ask for less --memory, {_ANOTHER_QUEUE}"
    ),
    r"Partition(Config|NodeLimit)|BadConstraints": _RESIZE,
    r"(QOS|Assoc)Max\w+Per(Job|Node)(Limit)?|QOSMin\w+": _RESIZE,
    r"Invalid(Account|QOS)|(Account|QOS)NotAllowed": _ACCOUNT,
}
_OUT_OF_SERVICE = r"Nodes required for job are DOWN|ReqNodeNotAvail|NodeDown|Partition(Down|Inact)"


def refusal(said: str) -> InputError:
    """For what `sbatch` said of a job that it does not take."""
    cures = (cure for pattern, cure in _REFUSALS.items() if re.search(pattern, said))
    cure = next(cures, "Check --queue, --memory, --walltime and jobqueue.yaml.")
    return InputError("--slurm", f"SLURM refuses the job ({' '.join(said.split())})", cure)


def cure_for_waiting(reason: str) -> str | None:
    """What to change if a job that waits for this reason will never start, and otherwise None."""
    return next(
        (cure for pattern, cure in _HOPELESS.items() if re.fullmatch(pattern, reason)), None
    )


def is_out_of_service(reason: str) -> bool:
    return bool(re.match(_OUT_OF_SERVICE, reason))


def seconds(limit: str) -> float:
    """Of a time limit as SLURM prints it: [[days-]hours:]minutes:seconds, or a word for none."""
    if not re.fullmatch(r"\d+([-:]\d+){1,3}", limit):
        return float("inf")
    parts = reversed(re.split("[-:]", limit))
    return sum(int(part) * unit for part, unit in zip(parts, (1, 60, 3600, 86400), strict=False))

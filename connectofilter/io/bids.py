"""BIDS file names, and where the files of a dataset and its derivatives are."""

import json
import os
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from connectofilter import __version__
from connectofilter.io.tables import read_table
from connectofilter.runtime.errors import InputError

# Labels hold letters, digits and "+" only, so they are safe in the names of our outputs.
NAME = re.compile(r"((?:[a-z]+-[A-Za-z0-9+]+_)*)([A-Za-z0-9]+)(\.[A-Za-z0-9.]+)")
NOT_DATA = {"code", "figures", "log", "logs", "sourcedata", "stimuli", "work"}
MAX_DEPTH = 4  # derivatives/qsirecon/derivatives/qsirecon-MRtrix3
PIPELINE = "connectofilter"
OWN_FOLDERS = "/group", "/logs"  # the validator does not match them with a closing slash


@dataclass(frozen=True)
class BidsFile:
    """`sub-01_task-a_bold.nii.gz` is entities {sub: 01, task: a}, a suffix and an extension."""

    path: Path
    dataset: Path
    entities: Mapping[str, str]
    suffix: str
    extension: str

    def applies_to(self, entities: Mapping[str, str], ignore: Collection[str] = ()) -> bool:
        """Whether each entity of this file has the same value in `entities`."""
        return all(
            key in ignore or _meaning(key, value) == _meaning(key, entities.get(key, ""))
            for key, value in self.entities.items()
        )

    @property
    def depth(self) -> int:
        """Of its folder, below the top of its dataset."""
        return len(self.path.relative_to(self.dataset).parts) - 1


def agree(first: Mapping[str, str], second: Mapping[str, str]) -> bool:
    """Whether the entities that both have mean the same."""
    return all(_meaning(k, first[k]) == _meaning(k, second[k]) for k in first if k in second)


def without_variants(files: Sequence[BidsFile], placing: Collection[str]) -> list[BidsFile]:
    """Leave out each file whose name only adds to that of another in its folder, as with
    `desc-modulated`. The entities in `placing` make another file, and not a variant."""

    def varies(file: BidsFile, plain: BidsFile) -> bool:
        alike = (file.path.parent, file.suffix) == (plain.path.parent, plain.suffix)
        added = file.entities.keys() - plain.entities.keys()
        return (
            alike and plain.entities.items() < file.entities.items() and added.isdisjoint(placing)
        )

    return [file for file in files if not any(varies(file, plain) for plain in files)]


def _meaning(key: str, value: str) -> str | int:
    if (key, value) == ("part", "mag"):  # what a name without `part` means, and tools drop it
        return ""
    return int(value) if key in ("run", "echo", "chunk") and value.isdigit() else value


def parse_name(path: Path, dataset: Path) -> BidsFile | None:
    """The parts of a file's name, or None if it is not a BIDS name."""
    name = path.name.replace("_model-SD_Stream_", "_model-SDStream_")  # of QSIRecon before 1.0
    name = name.replace("_T1w_label-lesion_", "_label-lesion_")  # as fMRIPrep asks for it
    if not (match := NAME.fullmatch(name)):
        return None
    entities = dict(pair.split("-") for pair in match[1].split("_")[:-1])
    return BidsFile(path, dataset, entities, match[2], match[3])


def join_entities(entities: Mapping[str, str]) -> str:
    return "_".join(f"{key}-{value}" for key, value in entities.items())


def without(entities: Mapping[str, str], *keys: str) -> dict[str, str]:
    return {key: value for key, value in entities.items() if key not in keys}


def find_datasets(roots: Iterable[Path]) -> list[Path]:
    """Each folder at or below `roots` that holds `sub-*` folders, but for our own results."""
    found: dict[Path, Path] = {}

    def visit(folder: Path, depth: int) -> None:
        folders = [path for path in _listing(folder) if path.is_dir()]
        if written_by_us(folder):
            return
        if any(path.name.startswith("sub-") for path in folders):
            found.setdefault(folder.resolve(), folder)
        for path in folders if depth < MAX_DEPTH else ():
            skipped = path.name.startswith("sub-") or path.name in NOT_DATA
            if not skipped and os.access(path, os.R_OK | os.X_OK):
                visit(path, depth + 1)

    for root in roots:
        if not root.is_dir():
            raise InputError(root, "is not a folder", "Give the top folder of a BIDS dataset.")
        visit(root, 0)
    return list(found.values())


def list_participants(datasets: Iterable[Path]) -> list[str]:
    """The labels of the `sub-*` folders."""
    folders = (path for dataset in datasets for path in _listing(dataset) if path.is_dir())
    return sorted({path.name[4:] for path in folders if path.name.startswith("sub-")})


def top_files(dataset: Path) -> list[BidsFile]:
    """The files beside the `sub-*` folders, which every participant inherits."""
    return [file for path in _listing(dataset) if (file := parse_name(path, dataset))]


def participant_files(
    dataset: Path, label: str, folders: Collection[str] = ("dwi", "func")
) -> Iterator[BidsFile]:
    """The files of one participant, in all sessions. Broken links are listed too."""
    pending = [folder] if (folder := dataset / f"sub-{label}").is_dir() else []
    while pending:
        for path in _listing(pending.pop(0)):
            if path.name in folders or (path.name.startswith("ses-") and path.is_dir()):
                pending.append(path)
            elif (file := parse_name(path, dataset)) and file.entities.get("sub") == label:
                yield file


def _listing(folder: Path) -> list[Path]:
    try:
        return sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    except OSError as error:
        cause = f"cannot be listed ({error.strerror})"
        raise InputError(folder, cause, "Check the folder and its permissions.") from None


def enrolled(dataset: Path) -> list[str]:
    """The labels in participants.tsv, which may name more than have a folder."""
    try:
        names = read_table(dataset / "participants.tsv", ["participant_id"]).text("participant_id")
    except InputError:
        return []
    return [name[4:] for name in names if re.fullmatch(r"sub-[A-Za-z0-9+]+", name)]


def generators(dataset: Path) -> list[str]:
    """The programs that made a dataset, the last one first, if its description names them."""
    try:
        content = json.loads((dataset / "dataset_description.json").read_bytes())
        programs = content.get("GeneratedBy") or [content["PipelineDescription"]]  # before 1.4
        return [str(program["Name"]) for program in programs]
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        return []


def written_by_us(folder: Path) -> bool:
    return generators(folder)[:1] == [PIPELINE]


def start_derivatives(out: Path) -> None:
    """Make `out` a BIDS derivatives dataset, unless it belongs to another pipeline."""
    description = out / "dataset_description.json"
    described = description.exists()
    if described and not written_by_us(out):
        cure = f"Give a folder of its own, such as derivatives/{PIPELINE}."
        raise InputError(out, "holds another BIDS dataset", cure)
    content = {
        "Name": f"{PIPELINE} results",
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": PIPELINE, "Version": __version__}],
    }
    try:
        out.mkdir(parents=True, exist_ok=True)
        if not described:
            replace_text(description, json.dumps(content, indent=2) + "\n")
        _ignore(out, OWN_FOLDERS)
    except OSError as error:
        cause = f"cannot be written ({error.strerror})"
        raise InputError(out, cause, "Choose another output folder.") from None


def ignore_suffixes(out: Path, names: Iterable[str]) -> None:
    """Tell the BIDS validator to pass over files like these: BIDS defines none of our suffixes."""
    _ignore(out, sorted({f"*_{name.rpartition('_')[2]}" for name in names}))


def _ignore(out: Path, patterns: Iterable[str]) -> None:
    path = out / ".bidsignore"
    text = path.read_text("utf-8", "replace") if path.exists() else ""
    if lacking := [pattern for pattern in patterns if pattern not in text.splitlines()]:
        with open(path, "a", encoding="utf-8") as file:  # another run may be adding lines too
            file.write("\n" * (text[-1:] not in ("", "\n")) + "\n".join(lacking) + "\n")


def replace_text(path: Path, text: str) -> None:
    """Write a small file whole, even while other jobs of the cohort write it too."""
    temporary = path.with_name(f".{path.name}.{os.urandom(4).hex()}")
    try:
        temporary.write_text(text, encoding="utf-8", errors="replace")
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)

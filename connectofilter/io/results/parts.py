"""The files that together hold one input, of which the user names only one."""

from pathlib import Path

from connectofilter.io.files import without_extension
from connectofilter.io.mrtrix import read_header
from connectofilter.runtime.errors import InputError

# Header first. SPM may keep the affine of an Analyze pair in a .mat.
_SETS = (".hdr", ".img", ".mat"), (".head", ".brik"), (".par", ".rec")


def parts_of(path: Path) -> list[Path]:
    """In an order that does not depend on which was named. What is missing is left to the reader
    of the format to report."""
    if path.suffix.lower() == ".mih":
        try:
            header = read_header(path, "mrtrix image")
            return list(dict.fromkeys([path, *(file for file, _ in header.data_files())]))
        except InputError:
            return [path]
    stem = without_extension(path) if path.name else path
    own = path.name[len(stem.name) :].lower().removesuffix(".gz")
    endings = next((endings for endings in _SETS if own in endings[:2]), ())
    spellings = (
        Path(f"{stem}{spelling}{packed}")
        for ending in endings
        for spelling in (ending, ending.upper())
        for packed in ("", ".gz")
    )
    found = [file for file in spellings if file.is_file()]
    return found if path in found else [path]

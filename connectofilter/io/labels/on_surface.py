"""Refusing data on the cortical surface where voxels are needed, with the way to make a volume."""

from typing import Any

import nibabel as nib

from connectofilter.io.files import is_path
from connectofilter.runtime.errors import InputError

_ANNOTATION = "mri_aparc2aseg --s SUBJECT --annot NAME --o atlas.mgz"
_LABEL = "mri_label2vol --label FILE --temp T1.mgz --identity --o volume.mgz"
_OVERLAY = (
    "mri_surf2vol --surfval FILE --hemi lh --identity SUBJECT --template T1.mgz --fillribbon "
    "--o volume.mgz"
)
_GIFTI = (
    "wb_command -{0}-to-volume-mapping HEMISPHERE.gii MIDTHICKNESS.surf.gii T1.nii.gz "
    "volume.nii.gz -ribbon-constrained WHITE.surf.gii PIAL.surf.gii"
)
_CIFTI = f"wb_command -cifti-separate FILE COLUMN -{{0}} CORTEX_LEFT HEMISPHERE.gii; {_GIFTI}"
_BY_ENDING = {".annot": _ANNOTATION, ".label": _LABEL, ".gii": _GIFTI, ".gii.gz": _GIFTI}
_BY_ENDING |= {f".{kind}.nii": _CIFTI for kind in ("dlabel", "plabel", "dscalar", "dtseries")}
_CIFTI_INTENTS = range(3000, 3100)
_FEWEST_VERTICES = 642  # of fsaverage3


def refuse_surface(source: Any, name: str, *, atlas: bool = False) -> None:
    """`source` is a path, which is judged by its name alone, or what nibabel or nilearn read."""
    if not (command := _command(source, name.lower(), atlas)):
        return
    labels = atlas or "label." in name.lower()
    what = "this parcellation lies" if labels else "these data lie"
    cure = f"Make a volume in the scan's space, as with `{command}`."
    cure = cure.format("label" if labels else "metric")
    raise InputError(name, f"{what} on a surface, and a volume is needed here", cure)


def _command(source: Any, name: str, atlas: bool) -> str | None:
    if is_path(source):
        return next((text for ending, text in _BY_ENDING.items() if name.endswith(ending)), None)
    if isinstance(source, nib.Cifti2Image):
        return _CIFTI
    if isinstance(source, nib.GiftiImage) or type(source).__name__ == "SurfaceImage":
        return _GIFTI
    if isinstance(source, nib.Nifti1Pair) and int(source.header["intent_code"]) in _CIFTI_INTENTS:
        return _CIFTI  # compressed, which hides it from nibabel
    # FreeSurfer stores a value for each vertex as a volume of one row.
    if atlas and isinstance(source, nib.MGHImage):
        length, *others = source.shape[:3]
        return _OVERLAY if length >= _FEWEST_VERTICES and others == [1, 1] else None
    return None

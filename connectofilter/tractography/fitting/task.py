"""What every penalty's fit is given, and what it gives back."""

from dataclasses import dataclass, field
from pathlib import Path as FilePath
from typing import Any

import numpy as np

from connectofilter.tractography.bundles.levels import Bundles
from connectofilter.tractography.dictionary.voxels import Voxels
from connectofilter.tractography.fitting.path import Path
from connectofilter.tractography.fitting.rivals import Evidence
from connectofilter.tractography.fitting.stage import Solver
from connectofilter.tractography.model.misfit import VoxelModel

WHOLE_BRAIN, FEW_BUNDLES = "whole brain", "few bundles"  # the default's methods


@dataclass(frozen=True, eq=False)
class Task:
    model: VoxelModel
    sticks: VoxelModel  # the model without compartments, on which bundles are compared
    voxels: Voxels
    scale: float  # of every length, for the brain's size
    bundles: Bundles | None
    solver: Solver
    eligible: np.ndarray  # whether each streamline may get a weight
    complete: bool  # whether the streamlines are those of a whole brain
    point: tuple[FilePath, int] | None = None  # a stored path, and the row of it to take


@dataclass(frozen=True, eq=False)
class Fit:
    x: np.ndarray
    records: list[dict[str, Any]] = field(default_factory=list)  # of each solve
    rule: str | None = None  # that chose what is kept
    strength: float | None = None
    path: Path | None = None
    key: str = ""  # of all that the path depends on
    evidence: Evidence | None = None
    withheld: np.ndarray | None = None  # streamlines that shared in the fit, but get no weight
    method: str | None = None  # of the default
    least_probability: float | None = None  # of a bundle that is kept

    @property
    def weights(self) -> np.ndarray:
        """`x`, without the streamlines that are withheld."""
        return self.x if self.withheld is None else self.x * ~self.withheld

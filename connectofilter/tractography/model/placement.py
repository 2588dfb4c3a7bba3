"""The check that the streamlines and the image belong together."""

from dataclasses import dataclass

import numpy as np

from connectofilter.tractography.model.agreement import Move, Steps

# docs/accuracy.md has the figures of sound and of misplaced sets.
_BETTER = 1.2  # times the agreement, for a move to be named
_BETTER_IF_NARROW = 1.75  # one tract may lie beside a neater one
_LEAST_GAIN = 0.05
_NEARLY = 0.95  # of the best move's agreement: a simpler move then comes first
_LEAST = {"scan": 0.5, "map": 0.15}  # of what the image's noise allows; half of it for one tract
_CHANCE = {"scan": 0.08, "map": 0.0}  # a map may be right, and have no edges


@dataclass(frozen=True)
class Placement:
    agreement: float
    least: float  # that a sound pair of this kind and quality has
    move: Move | None  # that explains what is amiss

    @property
    def sound(self) -> bool:
        return self.move is None and self.agreement >= self.least

    def warning(self, tractogram: str, image: str) -> str:
        start = f"{tractogram}: the streamlines do not follow the fibres of {image}"
        start += f": their agreement is {self.agreement:.2f}"
        if self.move is None:
            return (
                f"{start}, where {self.least:.2f} or more is expected. No simple move explains "
                "it, and the result is likely wrong. Check that both are of one subject, and "
                "registered, and that any gradient table is the image's own."
            )
        return (
            f"{start}, and would be {self.move.agreement:.2f} if they were {_in_words(self.move)}. "
            "They are used as they are, so the result is likely wrong. Check the conversion or "
            "registration that put them in this space."
        )


def place(steps: Steps, scale: float, kind: str, narrow: bool) -> Placement:
    agreement = steps.agreement()
    if narrow and kind == "map":  # a true tract may well run across a map's edges
        return Placement(agreement, -1, None)
    least = max(_LEAST[kind] * steps.ceiling() / (2 if narrow else 1), _CHANCE[kind])
    moves = [*steps.moves(scale), steps.turn()]
    best = max(move.agreement for move in moves)
    factor = _BETTER_IF_NARROW if narrow else _BETTER
    if best < max(factor * agreement, agreement + _LEAST_GAIN, least):
        return Placement(agreement, least, None)
    good = (move for move in moves if move.agreement >= _NEARLY * best)
    return Placement(agreement, least, min(good, key=lambda move: np.sum(move.signs < 0)))


def _in_words(move: Move) -> str:
    words = []
    if mirrored := [axis for axis, sign in zip("xyz", move.signs, strict=True) if sign < 0]:
        hint = " (as between LPS and RAS)" if mirrored == ["x", "y"] else ""
        words.append(f"mirrored in {' and '.join(mirrored)}{hint}")
    if move.shift_mm.any():
        words.append(
            f"shifted by ({', '.join(f'{mm + 0:.3g}' for mm in move.shift_mm.round(2))}) mm"
        )
    if move.degrees:
        words.append(f"turned by about {move.degrees:.0f}°")
    if move.size != 1:
        words.append(f"scaled by about {move.size:.2f}")
    return " and then ".join(words)

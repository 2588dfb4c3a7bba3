"""Draw the pictures of the README and of the method page, into this folder.

    python docs/images/draw.py SHAPED WIRED

Both are folders from workflows/benchmarks/generators/make_brain_phantom.py. They are filtered with
the defaults.
"""

import argparse
import io
from pathlib import Path

import matplotlib.pyplot as plt
import nibabel as nib
import numpy as np
from matplotlib.collections import LineCollection
from PIL import Image
from scipy import ndimage

from connectofilter import connectome, evaluate, filter_tractogram

TRUE, FALSE, GREY = "#0072b2", "#d55e00", "#666666"  # told apart with any colour vision
DRAWN_STREAMLINES = 6000
CREDIT = (
    "Simulated scan. Shapes: HCP1065 atlas (Yeh 2022, CC BY-SA 4.0). "
    "Regions: CerebrA (Manera et al. 2020)."
)


def save(figure, name):
    """With a palette, to keep the repository small."""
    figure.savefig(drawn := io.BytesIO(), dpi=110, facecolor="white")
    picture = Image.open(drawn).convert("RGB").quantize(256)
    picture.save(Path(__file__).with_name(name), optimize=True)


def draw_streamlines(panel, lines):
    """Some of them, from above, coloured by direction."""
    chosen = np.random.default_rng(0).permutation(len(lines))[:DRAWN_STREAMLINES]
    steps = np.vstack([np.stack([lines[i][:-2:2], lines[i][2::2]], axis=1) for i in chosen])
    steps = steps[np.argsort(steps[:, 0, 2])]
    directions = np.abs(steps[:, 1] - steps[:, 0])
    colours = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    panel.add_collection(LineCollection(steps[..., :2], colors=0.9 * colours, linewidths=0.35))


def draw_shadow(panel, brain):
    shadow = ndimage.gaussian_filter(brain.get_fdata().max(axis=2), 1)
    voxels = np.moveaxis(np.indices((*shadow.shape, 1)), 0, -1)[:, :, 0]
    x, y, _ = np.moveaxis(nib.affines.apply_affine(brain.affine, voxels), -1, 0)
    panel.contourf(x, y, shadow, [0.5, 2], colors="#f0f0f0", zorder=0)


def draw_edges(panel, centres_mm, matrix, truth):
    first, second = np.nonzero(np.triu(matrix, 1))
    mixed = np.random.default_rng(0).permutation(len(first))  # so neither colour lies on top
    first, second = first[mixed], second[mixed]
    true = truth[first, second] > 0
    edges = np.stack([centres_mm[first], centres_mm[second]], axis=1)
    colours = np.where(true, TRUE, FALSE)
    panel.add_collection(LineCollection(edges, colors=colours, linewidths=0.45, alpha=0.55))
    panel.scatter(*centres_mm.T, s=7, color="black", zorder=3)
    text = {"transform": panel.transAxes, "va": "top", "fontsize": 12, "weight": "bold"}
    panel.text(0.47, 0, f"{true.sum():,} true", color=TRUE, ha="right", **text)
    panel.text(0.53, 0, f"{(~true).sum():,} false", color=FALSE, **text)


def overview(folder, result, counts, truth):
    atlas = nib.load(folder / "atlas.nii.gz")
    labels = np.asarray(atlas.dataobj)
    centres = ndimage.center_of_mass(labels > 0, labels, range(1, len(truth) + 1))
    centres_mm = nib.affines.apply_affine(atlas.affine, centres)[:, :2]
    lines = nib.streamlines.load(folder / "tracks.tck").streamlines
    figure, panels = plt.subplots(1, 3, figsize=(8.6, 3.9), sharex=True, sharey=True)
    figure.subplots_adjust(0, 0.13, 1, 0.92, wspace=0)
    draw_streamlines(panels[0], lines)
    for panel, matrix in zip(panels[1:], (counts, result.connectome), strict=True):
        draw_shadow(panel, nib.load(folder / "brain.nii.gz"))
        draw_edges(panel, centres_mm, matrix, truth)
    titles = f"{len(lines):,} streamlines", "Their connections", "After filtering"
    for panel, title in zip(panels, titles, strict=True):
        panel.set(title=title, aspect=1)
        panel.set_axis_off()
    figure.text(0.5, 0.015, CREDIT, ha="center", fontsize=8, color=GREY)
    save(figure, "overview.png")


def draw_crossing(panel):
    x = np.linspace(0, 4, 400)
    y = 1.55 + 0.95 * np.sin(0.9 * (x - 2.45))
    inside = (np.floor(x) == 2) & (np.floor(y) == 1)
    panel.add_patch(plt.Rectangle((2, 1), 1, 1, color="#e8e8e8", zorder=0))
    panel.plot(x, y, color=TRUE, alpha=0.3, linewidth=11, solid_capstyle="butt")
    panel.plot(x[inside], y[inside], color=TRUE, linewidth=11, solid_capstyle="butt")
    arrow = {"arrowprops": {"arrowstyle": "->"}, "ha": "center"}
    panel.annotate("length in\nthis voxel", (2.45, 1.68), (1.5, 2.25), **arrow)
    panel.annotate("cross-section\n= weight", (1.6, 0.8), (3, 0.25), **arrow)
    panel.set(xlim=(0, 4), ylim=(0, 3), aspect=1, xticks=range(5), yticks=range(4))
    panel.tick_params(length=0, labelleft=False, labelbottom=False)
    panel.grid(color="#cccccc")


def draw_responses(panel, b=2000, along=1.7e-3, across=0.51e-3):
    degrees = np.linspace(0, 90)
    cos2 = np.cos(np.radians(degrees)) ** 2
    panel.plot(degrees, np.exp(-b * along * cos2), color=TRUE, linewidth=2.5, label="stick")
    zeppelin = np.exp(-b * across - b * (along - across) * cos2)
    panel.plot(degrees, zeppelin, "--", color=GREY, label="zeppelin")
    panel.plot(degrees, np.full_like(degrees, np.exp(-b * along)), ":", color=GREY, label="ball")
    panel.set(xlabel="Angle of gradient to fibre (°)", ylabel=f"Signal ÷ b0, at b = {b}")
    panel.set(xticks=[0, 45, 90], xlim=(0, 90), ylim=(0, 1.02))
    panel.legend(frameon=False)


def draw_bottleneck(panel):
    x = np.linspace(-1, 1, 200)
    apart = np.clip((np.abs(x) - 0.25) / 0.75, 0, 1)
    apart = 0.04 + 0.3 * apart**2 * (3 - 2 * apart)
    rows = (0.6, np.ones_like(x), TRUE, "true"), (-0.6, -np.tanh(6 * x), FALSE, "false")
    for height, side, colour, name in rows:
        for sign, ends in (1, "AX"), (-1, "BY"):
            panel.plot(x, height + sign * side * apart, color=colour, linewidth=3)
            for at, end in zip((-1.13, 1.13), ends, strict=True):
                panel.text(at, height + sign * apart[0], end, ha="center", va="center")
        panel.text(0, height + 0.17, name, color=colour, ha="center")
    panel.set(xlim=(-1.25, 1.25), ylim=(-1.1, 1.1))
    panel.set_axis_off()


def model():
    figure, panels = plt.subplots(1, 3, figsize=(9.4, 2.9), layout="constrained")
    parts = {
        "A  Streamline and voxels": draw_crossing,
        "B  Responses": draw_responses,
        "C  Two pairs, one signal": draw_bottleneck,
    }
    for panel, (title, draw) in zip(panels, parts.items(), strict=True):
        draw(panel)
        panel.set_title(title, loc="left")
        panel.set_anchor("N")
    save(figure, "method-model.png")


def default(result, counts, truth):
    tracked = np.triu(counts, 1) > 0
    probability, weight, truth = (
        m[tracked] for m in (result.probability, result.connectome, truth)
    )
    true, kept = truth > 0, weight > 0
    figure, (left, right) = plt.subplots(1, 2, figsize=(9.4, 3.5), layout="constrained")
    bins, cut = np.linspace(0, 1, 21), result.summary["least_probability"]
    for chosen, colour, name in (~true, FALSE, "false bundles"), (true, TRUE, "true bundles"):
        left.hist(probability[chosen], bins, color=colour, alpha=0.6, label=name)
    left.axvline(cut, color="black", linestyle="--", label=f"the cut, {cut:.2f}")
    left.set(xlabel="Probability", ylabel="Bundles", xlim=(0, 1))
    left.legend(frameon=False, loc="upper right")

    # Zero has no place on a logarithmic axis, so it gets a band of its own.
    low = 10 ** np.floor(np.log10(min(truth[true].min(), weight[kept].min())))
    band = low * np.random.default_rng(0).uniform(0.25, 0.7, len(truth))
    x, y = np.where(true, truth, band), np.where(kept, weight, band)
    shown = true | kept
    right.scatter(x[shown], y[shown], s=7, c=np.where(true, TRUE, FALSE)[shown], alpha=0.6, lw=0)
    high = 1.5 * max(x.max(), y.max())
    right.plot([low, high], [low, high], color="black", linewidth=0.7)
    right.set(xscale="log", yscale="log", xlim=(low / 5, high), ylim=(low / 5, high))
    ticks = 10 ** np.arange(np.log10(low) + 1, np.log10(high))
    for axis, zero in (right.xaxis, "false"), (right.yaxis, "removed"):
        axis.set_ticks([0.42 * low, *ticks], [zero, *(f"{tick:g}" for tick in ticks)])
    right.minorticks_off()
    right.set(xlabel="True cross-section (mm²)", ylabel="Weight (mm²)")
    save(figure, "method-default.png")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("shaped", type=Path, help="a phantom with the shapes of HCP1065")
    parser.add_argument("wired", type=Path, help="one that is wired like a brain")
    folders = parser.parse_args()
    overview(folders.shaped, *filtered(folders.shaped))
    model()
    default(*filtered(folders.wired))


def filtered(folder):
    images = {name: folder / f"{name}.nii.gz" for name in ("dwi", "mask", "atlas")}
    result = filter_tractogram(folder / "tracks.tck", **images)
    counts = connectome(folder / "tracks.tck", images["atlas"]).matrix
    truth = np.loadtxt(folder / "truth.csv", delimiter=",")
    print(evaluate(counts, truth), evaluate(result, truth), sep="\n")
    return result, counts, truth


if __name__ == "__main__":
    main()

from pathlib import Path
from typing import Any

import click

from connectofilter.cli import options


@click.command()
@click.argument("out", type=options.PATH, default="connectofilter-demo")
@options.threads
@options.seed
@options.force
@options.quiet
@options.no_report
def command(out: Path, **keywords: Any) -> None:
    """Filter and decode simulated data whose truth is known.

    Nothing is downloaded. The simulated files and the results go to OUT, by default
    connectofilter-demo.
    """
    from connectofilter.jobs.demo import run_demo

    demo = run_demo(out, **keywords)
    n_true = demo.before.true_bundles + demo.before.missed_bundles
    click.echo(f"\nFiltering a phantom with {n_true} true bundles")
    click.echo("          true bundles  false bundles  r with the truth")
    for name, s in ("before", demo.before), ("after", demo.after):
        click.echo(f"  {name:<8}{s.true_bundles:>12}{s.false_bundles:>15}{s.pearson_r:>18.3f}")
    click.echo(f"  Method: {demo.method}. A real brain gets the method for a whole brain.")
    click.echo(f"\nDecoding two conditions that differ in {demo.n_informative} voxels")
    click.echo(f"  accuracy on held-out runs: {demo.accuracy:.2f} (chance {demo.chance:.2f})")
    click.echo(f"  {demo.n_found} of the {demo.n_informative} strongest weights lie on them")
    if keywords["report"]:
        click.echo(f"\nOpen {out / 'filter/report.html'} and {out / 'decode/report.html'}")

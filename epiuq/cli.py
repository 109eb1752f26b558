"""The command line. Each command imports what it needs, so that --help is instant."""

from __future__ import annotations

import io
import sys

import click

from epiuq.errors import EpiuqError
from epiuq.version import __version__


class _Commands(click.Group):
    def invoke(self, context: click.Context) -> object:
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):  # a console may lack a model's letters
                stream.reconfigure(errors="backslashreplace")
        try:
            return super().invoke(context)
        except EpiuqError as error:
            raise click.ClickException(str(error)) from None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="epiuq")
def main() -> None:
    """Sensitivity, extinction and forecasts for compartmental epidemic models."""


@main.command()
@click.argument("target", metavar="[MODEL_OR_STUDY]", required=False)
@click.option("--out", default="results", show_default=True, metavar="DIR", help="Where to write.")
@click.option(
    "--set",
    "settings",
    multiple=True,
    metavar="NAME=VALUE",
    help="Fix a parameter or an initial value.",
)
@click.option("--seed", type=int, help="In place of the study's seed, which is 0 unless it says.")
@click.option("--threads", type=int, help="By default, one for each core.")
@click.option("--scheduler", metavar="ADDRESS", help="Send the runs to a dask cluster.")
def run(
    target: str | None,
    out: str,
    settings: tuple[str, ...],
    seed: int | None,
    threads: int | None,
    scheduler: str | None,
) -> None:
    """Run a study, and write report.html and a netCDF file for each analysis.

    A model gets the standard study. With no argument, it fits and forecasts HIV and hepatitis B
    in the United States. Run it again to resume: analyses that are finished and unchanged are kept.
    """
    from epiuq.study.commands import connected, parse_settings
    from epiuq.study.running import carry_out

    with connected(scheduler) as client:
        placement = {"threads": threads, "client": client}
        summary = carry_out(
            target,
            out,
            parse_settings(settings),
            seed,
            placement,
            lambda line: click.echo(line, err=True),
        )
    lines = [
        *(f"- {finding}" for finding in summary.findings),
        *(f"warning: {each}" for each in summary.warnings),
    ]
    click.echo("\n".join(["", *lines, "", f"Report: {summary.report}"]))
    if summary.failures:
        raise EpiuqError("\n".join(summary.failures))


@main.command()
def models() -> None:
    """List the built-in models."""
    from epiuq.study.commands import list_models

    click.echo(list_models())


@main.command()
@click.argument("file")
@click.option(
    "--set",
    "settings",
    multiple=True,
    metavar="NAME=VALUE",
    help="For a data file, an option of read_cases, as in --set dayfirst=true.",
)
def check(file: str, settings: tuple[str, ...]) -> None:
    """Validate and summarise a model or a study, or show how a data file is understood."""
    from epiuq.study import commands

    click.echo(commands.check(file, commands.parse_settings(settings)))


@main.command()
@click.argument("name")
def new(name: str) -> None:
    """Write NAME.toml, a commented model to start from."""
    from epiuq.study.commands import new_model

    click.echo(new_model(name))


@main.command()
def info() -> None:
    """Show the versions, processor, threads and cache, for a bug report."""
    from epiuq.study.environment import information

    click.echo(information())

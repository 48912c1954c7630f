"""The command line: arguments, progress and messages. Commands import what they need, so that help is quick."""

import click

from .. import __version__
from .batches import calibrate, reduce
from .demo import demo, simulate
from .figures import compare, export, plot
from .messages import Group
from .spectra import response, spectrum
from .startup import prepare_process


@click.group(
    cls=Group,
    name="p1640cube",
    commands=[calibrate, compare, demo, export, plot, reduce, response, simulate, spectrum],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, message="%(version)s")
@click.option("--quiet", "-q", is_flag=True, help="Show only results, warnings and errors.")
@click.option("--debug", is_flag=True, help="Show the traceback of an unexpected error.")
def main(quiet: bool, debug: bool) -> None:
    """
    Turn raw exposures of a lenslet spectrograph into calibrated cubes and spectra.

    Exit status: 0 all done, 1 some input failed or is outdated, 2 wrong usage.
    """
    prepare_process()

"""Arguments and exit codes. Nothing heavy is imported here, so that --help answers at once."""

from __future__ import annotations

import contextlib
import gc
import io
import shlex
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from jsonargparse import ArgumentParser, Namespace

from torchclust import __version__
from torchclust._cli import termination
from torchclust._utils import imports
from torchclust._utils.errors import InputError

FAMILIES = {"mixdpfa": "MixDPFA", "mixplds": "MixPLDS", "dpnssm": "DPnSSM", "focused": "FocusedMixture"}


class _Parser(ArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise InputError(f"{' '.join(message.split())}. See {self.prog} --help.")


def _add_input(parser: ArgumentParser) -> None:
    parser.add_argument(
        "input", help="a sorter's or suite2p's folder, or an NWB, CaImAn, MATLAB, NumPy, HDF5, text, .xlsx or .ntt file"
    )
    parser.add_argument("--config", action="config", help="a YAML file with any of these options")
    group = parser.add_argument_group("reading")
    group.add_argument("--bin-width", type=float, metavar="S", help="in seconds")
    group.add_argument(
        "--sample-rate", type=float, metavar="HZ", help="where times are samples or frames; 1000 for milliseconds"
    )
    group.add_argument("--variable", metavar="NAME", help="which variable of the file to read; two as times,units")
    group.add_argument("--join", nargs="+", metavar="INPUT", help="further probes or areas of the same recording")
    group.add_argument("--columns", metavar="ORDER", help="unit,time or time,unit; or their headings or numbers")
    group.add_argument("--decimal", metavar="MARK", help="the decimal mark of a text file")
    group.add_argument("--transpose", action="store_true", help="the counts are bins x neurons")
    group.add_argument("--kind", choices=("counts", "dff", "raw", "deconvolved"), help="what a matrix holds")
    group = parser.add_argument_group("choosing units and times")
    group.add_argument("--quality", metavar="LABELS", help="such as good,mua or all; by default the good units")
    group.add_argument("--area", metavar="AREAS", help="such as CA1,VISp")
    group.add_argument("--units", metavar="IDS", help="such as 3,7,412")
    group.add_argument("--min-rate", type=float, metavar="HZ", help="leave out slower units")
    group.add_argument("--start", type=float, metavar="S", help="of the time range")
    group.add_argument("--stop", type=float, metavar="S", help="of the time range")
    group.add_argument(
        "--events", metavar="NAME", help="cut trials: a file of times, an NWB interval table, or a variable"
    )
    group.add_argument(
        "--window", type=float, nargs=2, metavar="S", help="from and to, after each event, such as -0.5 1.5"
    )
    group.add_argument("--conditions", metavar="NAME", help="a label per trial: a file, a column or a variable")
    group = parser.add_argument_group(
        "events and behaviour",
        "A signal is a file, FILE:NAME, or a series or variable of the input; part several with commas. In these "
        "options, --events and --conditions, {folder} and {name} stand for each input's own.",
    )
    group.add_argument("--align", metavar="NAME", help="like --events, but fit it all, and only average around these")
    group.add_argument("--behaviour", "--behavior", metavar="SIGNALS", help="to correlate with each population")
    group.add_argument("--angles", metavar="NAMES", help="those of the behaviour's signals that are angles, in radians")
    group.add_argument("--covariates", metavar="SIGNALS", help="to regress out, so that they make no populations")


def _add_output(parser: ArgumentParser, **out: Any) -> None:
    parser.add_argument("--out", metavar="DIR", help="the folder for the results", **out)
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results in that folder")
    parser.add_argument("--model", choices=tuple(FAMILIES), default="mixdpfa", help="the model family")


def build_parser() -> ArgumentParser:
    parser = _Parser(prog="torchclust", description="Find which neurons work together, and how sure that is.")
    parser.add_argument("--version", action="version", version=f"torchclust {__version__}")
    fit, inspect, demo = (_Parser(prog=f"torchclust {name}") for name in ("fit", "inspect", "demo"))
    _add_input(fit)
    fit.add_argument("more_inputs", nargs="*", default=[], help="with several, each gets a folder within --out")
    _add_output(fit, required=True)
    fit.add_argument("--resume", action="store_true", help="finish an interrupted fit; skip the finished ones")
    fit.add_argument("--n-jobs", type=int, metavar="N", help="inputs or refits at a time; -1 for all cores")
    fit.add_argument("--scheduler", metavar="ADDRESS", help="of a Dask cluster that is to run those")
    fit.add_argument("--seed", type=int, default=0, help="the same seed gives the same fit")
    fit.add_argument(
        "--options", type=dict[str, Any], default={}, help="arguments of the model, such as --options.n_clusters 4"
    )
    fit.add_argument(
        "--trainer",
        type=dict[str, Any],
        default={},
        help="arguments of Lightning's Trainer, such as --trainer.accelerator gpu",
    )
    fit.add_argument("--labels", metavar="COLUMN", help="keep a known grouping from the metadata, such as area")
    fit.add_argument("--held-out", action="store_true", help="add held-out prediction to the report (2 or 3 more fits)")
    fit.add_argument("--stability", action="store_true", help="add stability to the report and the table (4 more fits)")
    fit.add_argument(
        "--to-phy", action="store_true", help="also write cluster_population.tsv into the input's Phy folder"
    )
    fit.add_argument(
        "--to-nwb", action="store_true", help="also write the time courses and populations as activity.nwb"
    )
    group = fit.add_argument_group("other epochs", "Each is a start and a stop in seconds, within the same input.")
    group.add_argument(
        "--reactivation", type=float, nargs=2, metavar="S", help="test whether the populations come back"
    )
    group.add_argument("--before", type=float, nargs=2, metavar="S", help="and whether they do so more than here")
    group.add_argument(
        "--compare", type=float, nargs=2, metavar="S", help="test whether the grouping differs (9 more fits)"
    )
    _add_input(inspect)
    _add_output(demo, default="torchclust-demo")
    commands = parser.add_subcommands(dest="command")
    commands.add_subcommand("fit", fit, help="fit a model; write clusters.csv, fit.npz and report.html")
    commands.add_subcommand("inspect", inspect, help="show what is read from an input, and what is left out")
    commands.add_subcommand("demo", demo, help="simulate, fit and report")
    return parser


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _run_command(name: str, options: Namespace, line: str) -> None:
    fits_mixdpfa = options.get("model") == "mixdpfa"
    with (
        imports.quickly("torchclust.models.mixdpfa._loops.ahead", gc.freeze).compiling()
        if fits_mixdpfa
        else contextlib.nullcontext()
    ):
        getattr(imports.quickly("torchclust._cli.commands", gc.freeze), name)(options, line)


def run(arguments: Sequence[str]) -> int:
    """Return the exit code: 0 for success, 2 for bad input, 130 after Ctrl-C, 143 after SIGTERM."""
    remedy = " Add --resume to the same command to go on from the last checkpoint." * ("fit" in arguments[:1])
    try:
        with warnings.catch_warnings(), termination.handled():
            warnings.showwarning = _show_warning
            parsed = build_parser().parse_args(list(arguments) or ["--help"])
            _run_command(parsed.command, parsed[parsed.command], shlex.join(["torchclust", *arguments]))
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print(f"\nInterrupted.{remedy}", file=sys.stderr)
        return 130
    except SystemExit as error:
        if error.code != termination.CODE:
            raise
        print(f"\nStopped by SIGTERM before the results were written.{remedy}", file=sys.stderr)
        return termination.CODE
    return 0


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a file's name need not be UTF-8
    code = run(sys.argv[1:])
    gc.freeze()  # the last collection would take most of a second
    sys.exit(code)

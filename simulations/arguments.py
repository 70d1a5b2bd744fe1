"""The command line that the simulations share."""

from __future__ import annotations

import argparse


def parse(parser: argparse.ArgumentParser, replications: int, designs: int = 1) -> argparse.Namespace:
    """Add the shared options and read them all. A cell's replications are split evenly among its designs."""
    multiple = f"; a multiple of {designs}" if designs > 1 else ""
    parser.add_argument("--replications", type=int, default=replications, help=f"per cell{multiple}")
    parser.add_argument("--jobs", type=int, default=-1, help="worker processes; all cores by default")
    arguments = parser.parse_args()
    if designs > 1 and (arguments.replications < designs or arguments.replications % designs):
        parser.error(f"--replications must be a multiple of {designs}")
    return arguments

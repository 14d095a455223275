"""The command line that the examples share."""

import argparse
import warnings
from pathlib import Path

import ecojax as ej


def run(main, description, *, needs_data=True):
    """Call `main` with the data folder, and print the results that it returns by title."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("folder", type=Path, nargs=None if needs_data else "?", help="the data")
    folder = parser.parse_args().folder
    # Printing a fit shows its warnings.
    warnings.simplefilter("ignore", ej.FitWarning)
    for title, result in (main(folder) if needs_data else main()).items():
        print(f"\n== {title} ==\n{result}")

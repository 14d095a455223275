"""Small field files for the tests of the readers."""

import io

from ecojax.data import read_captures, read_surveys


def captures(text, **options):
    return read_captures(io.StringIO(text), **options)


def surveys(text, **options):
    return read_surveys(io.StringIO(text), **options)

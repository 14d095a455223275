"""`python -m ecojax` is the `ecojax` command."""

from ecojax.cli import main

if __name__ == "__main__":
    raise SystemExit(main())

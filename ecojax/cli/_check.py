"""`ecojax check` and `ecojax report`: whether a saved fit can be trusted."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ecojax.cli import _files
from ecojax.cli._console import in_flags, show, show_json, tell
from ecojax.cli._files import ready_fit
from ecojax.report._check import Check


def check(file: str, options: Mapping[str, Any]) -> None:
    _print(ready_fit(file).check(**_given(options)), options)


def report(file: str, options: Mapping[str, Any]) -> None:
    options = {"out": str(Path(file).with_suffix(".html")), **options}
    _files.check_outputs(options, [file], ".html", ".htm")
    title = options.get("title")
    found = ready_fit(file).report(options["out"], title=title, **_given(options))
    _print(found, options)
    tell(f"Wrote {options['out']}")


def _given(options: Mapping[str, Any]) -> dict[str, Any]:
    return {name: options[name] for name in ("num", "seed") if name in options}


def _print(found: Check, options: Mapping[str, Any]) -> None:
    if options.get("json"):
        findings = found.findings.to_dict("records")
        show_json({"passed": found.passed, "c_hat": found.c_hat, "findings": findings})
    else:
        show(in_flags(repr(found)))

"""`ecojax compare`: saved fits, ranked."""

from collections.abc import Mapping, Sequence
from typing import Any

from ecojax.cli import _files, _flags
from ecojax.cli._console import show, show_json
from ecojax.cli._files import ready_fit
from ecojax.selection._compare import compare


def run(files: Sequence[str], options: Mapping[str, Any]) -> None:
    if options.get("json") and options.get("csv"):
        raise ValueError("Give --json or --csv, not both.")
    fits = {file: ready_fit(file) for file in files}
    table = compare(fits, **_flags.options_for(compare, "compare", _flags.CRITERIA, options))
    formulas = [fits[file].model.formulas for file in table.index]
    table = table.rename_axis("fit").reset_index()
    if options.get("json"):
        show_json({"models": table.assign(formulas=formulas).to_dict("records")})
        return
    differ = [k for one in formulas for k in one if len({f.get(k) for f in formulas}) > 1]
    table = table.assign(**{name: [one.get(name, "") for one in formulas] for name in differ})
    if options.get("csv"):
        show(_files.as_csv([table.columns, *table.itertuples(index=False)]))
    else:
        show(table.to_string(index=False, float_format="%.3f"))

"""Loading NumPyro whole, whatever was imported before it.

ArviZ 1.x leaves a lazy stand-in for NumPyro in `sys.modules`. If a submodule is then imported
before the package, Python runs that submodule twice and keeps the second copy. A second
`numpyro.distributions` lacks its own submodules, which breaks `numpyro.factor`, and a second
`numpyro.primitives` has a stack of handlers that `numpyro.sample` does not see.
"""

import sys


def load_numpyro() -> None:
    """Finish a lazy import of NumPyro, and give any second copies what the first ones have."""
    import numpyro

    primitives = numpyro.sample.__globals__  # Reading an attribute loads a lazy module.
    if vars(sys.modules["numpyro.primitives"]) is not primitives:
        vars(sys.modules["numpyro.primitives"]).update(primitives)
    for name, module in list(sys.modules.items()):
        package, _, child = name.rpartition(".")
        if name.startswith("numpyro.") and package in sys.modules:
            vars(sys.modules[package]).setdefault(child, module)


load_numpyro()

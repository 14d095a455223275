"""Matrix products at the full precision of their type, on every device.

Unless told otherwise, a GPU may round the factors of a float32 product to 10 bits.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import jax


@contextmanager
def full_precision() -> Iterator[None]:
    """Give full precision to the products that this thread traces inside. Also a decorator.

    The choice is stored with each product, so it holds for its derivatives too.
    """
    with jax.default_matmul_precision("highest"):
        yield

"""When the package was first imported."""

import time

#: Source that has changed since then may not be the code that runs, and so must not key a cache.
IMPORTED_AT = time.time()

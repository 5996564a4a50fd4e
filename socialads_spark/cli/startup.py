"""Shortening the start of a process that runs one command. A library must do none of this."""

import atexit
import gc
import os
import sys

_is_ours = False


def claim_process() -> None:
    global _is_ours
    _is_ours = True
    # Nothing here uses BLAS, whose idle threads would spin on the cores that sample.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # The imports make many objects and no garbage, and at exit none is worth collecting.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)


def is_claimed() -> bool:
    return _is_ours


def shut_out_extras(engine: str) -> None:
    """Wherever they are installed, pyarrow imports pandas, and numba imports cffi and scipy."""
    from socialads_spark.engines.spark.session import spark_is_present

    if _is_ours and (engine == "local" or (engine == "auto" and not spark_is_present())):
        sys.meta_path.insert(0, _WithoutExtras())


class _WithoutExtras:
    """An import hook, as compiled modules overlook a None in `sys.modules`."""

    def find_spec(self, name: str, *_: object) -> None:
        if name in ("pandas", "cffi", "scipy"):
            raise ModuleNotFoundError(f"{name} is not loaded on the local engine", name=name)

"""What a result was computed with."""

from __future__ import annotations

import platform
from importlib import metadata

import numpy as np
import threadpoolctl

from ivboot import _core
from ivboot._runtime.threads import default_threads

_BLAS_KEYS = ("internal_api", "version", "architecture")


def session_info() -> dict[str, str | int]:
    """The versions, BLAS, SIMD path and default number of threads, to report with a result.

    Returns:
        A dict of names and values, which later releases only add to.

    Examples:
        >>> import ivboot
        >>> ivboot.session_info()["ivboot"] == ivboot.__version__
        True
    """
    return {
        "ivboot": _core.VERSION,
        "python": platform.python_version(),
        **{name: metadata.version(name) for name in ("numpy", "scipy", "pandas", "formulaic")},
        "platform": f"{platform.system()} {platform.machine()}",
        "blas": "; ".join(sorted(_blas_libraries())) or "unknown",
        "simd": _core.simd_paths()[0],
        "threads": default_threads(),
    }


def _blas_libraries() -> set[str]:
    pools = [pool for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"]
    found = {" ".join(str(pool[key]) for key in _BLAS_KEYS if pool.get(key)) for pool in pools}
    # threadpoolctl cannot see Apple's Accelerate, so NumPy's record of its own build must name it.
    built_with = np.show_config(mode="dicts").get("Build Dependencies", {}).get("blas", {}).get("name", "")
    return found | {"accelerate"} if built_with.lower() == "accelerate" else found

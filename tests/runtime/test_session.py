import numpy as np
import threadpoolctl

import ivboot


def test_apples_blas_is_named_although_threadpoolctl_cannot_see_it(monkeypatch):
    config = np.show_config(mode="dicts")
    assert config["Build Dependencies"]["blas"]["name"]
    monkeypatch.setattr(threadpoolctl, "threadpool_info", list)
    monkeypatch.setitem(config["Build Dependencies"]["blas"], "name", "accelerate")
    assert ivboot.session_info()["blas"] == "accelerate"
    monkeypatch.setitem(config["Build Dependencies"]["blas"], "name", "blas")
    assert ivboot.session_info()["blas"] == "unknown"

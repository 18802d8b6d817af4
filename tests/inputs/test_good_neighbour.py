"""Fits leave the process as they found it, and do not depend on how they found it."""

import contextlib
import random
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pytest
import torch

from tests.storage import kinds

KINDS = ["linear", "laplace", "reml", "network", "adam", "latent"]


def run(kind):
    found = kinds.outputs(kind, kinds.KINDS[kind](kinds.simulate()))
    return np.concatenate(list(found.values()))


@cache
def expected(kind):
    return run(kind)


def global_state():
    return (
        random.getstate(),
        np.random.get_state()[1].tobytes(),  # noqa: NPY002
        np.random.get_state()[2],  # noqa: NPY002
        torch.get_rng_state().numpy().tobytes(),
        (torch.get_default_dtype(), torch.get_num_threads(), torch.is_grad_enabled()),
        np.geterr(),
        list(warnings.filters),
    )


@contextlib.contextmanager
def other_settings():
    dtype = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    try:
        with torch.random.fork_rng(), torch.no_grad(), np.errstate(all="raise"):
            torch.manual_seed(123)
            yield
    finally:
        torch.set_default_dtype(dtype)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("setting", [other_settings, torch.inference_mode])
def test_global_state_is_neither_read_nor_changed(kind, setting):
    usual = expected(kind)
    with setting():
        before = global_state()
        np.testing.assert_allclose(run(kind), usual, rtol=1e-9, atol=1e-12)
        assert global_state() == before


def test_fits_in_two_threads_equal_the_same_fits_alone():
    with ThreadPoolExecutor(2) as pool:
        for kind, found in zip(KINDS, list(pool.map(run, KINDS)), strict=True):
            np.testing.assert_allclose(found, expected(kind), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("kind", KINDS)
def test_ctrl_c_in_the_middle_of_a_fit_reaches_the_caller(kind):
    calls = 0

    def interrupt(frame, event, argument):
        nonlocal calls
        calls += frame.f_globals.get("__name__", "").startswith("ngmm.terms")
        if calls == 20:
            raise KeyboardInterrupt

    before, tracer = global_state(), sys.gettrace()
    sys.settrace(interrupt)
    try:
        with pytest.raises(KeyboardInterrupt):
            kinds.KINDS[kind](kinds.simulate())
    finally:
        sys.settrace(tracer)
    assert global_state() == before


def test_importing_the_package_loads_no_slow_library():
    slow = {"matplotlib", "dask", "statsmodels", "scipy.stats", "formulaic"}
    code = f"import sys, ngmm; print(sorted({slow} & set(sys.modules)))"
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=kinds.FOLDER.parents[2])
    assert printed.strip() == b"[]"

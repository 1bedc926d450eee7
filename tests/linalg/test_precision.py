import warnings

import pytest
import torch
from torch.testing import assert_close

import gpyx
from gpyx.linalg.precision import product_rounding

CPU, GPU = torch.device("cpu"), torch.device("cuda")


@pytest.fixture
def tf32():
    torch.set_float32_matmul_precision("high")
    yield
    torch.set_float32_matmul_precision("highest")


def ssgp(noise, dtype):
    x = torch.linspace(0, 6, 4000, dtype=torch.float64)
    return gpyx.SSGP(x, x.sin(), num_frequencies=10, noise=noise, dtype=dtype, seed=0)


def test_products_round_as_their_type_by_default():
    for dtype in (torch.float32, torch.float64):
        assert product_rounding(dtype, CPU) == product_rounding(dtype, GPU) == torch.finfo(dtype).eps


def test_tf32_has_ten_bits_and_leaves_float64_alone(tf32):
    assert product_rounding(torch.float32, GPU) == 2**-10
    assert product_rounding(torch.float64, GPU) == 2**-52


def test_float32_serves_where_the_noise_is_large():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        evidence = ssgp(0.1, torch.float32).log_evidence()
    assert_close(evidence.double(), ssgp(0.1, torch.float64).log_evidence(), rtol=1e-4, atol=0)


def test_products_move_to_float64_where_even_whitening_is_too_coarse():
    model = ssgp(1e-8, torch.float32)
    with pytest.warns(gpyx.PrecisionWarning, match="again in float64"):
        evidence, variance = model.log_evidence(), model.predict(torch.linspace(0, 6, 50), latent=True).variance
    assert_close(evidence.double(), ssgp(1e-8, torch.float64).log_evidence(), rtol=1e-3, atol=0)
    assert (variance > 0).all()


def test_under_tf32_they_move_sooner_and_the_warning_says_why(tf32):
    with pytest.warns(gpyx.PrecisionWarning, match="TF32"):
        ssgp(0.1, torch.float32).log_evidence()

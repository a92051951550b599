"""Saved models come back whole, and files stored by released versions keep opening."""

import json
import shutil
import zipfile
from pathlib import Path

import gpytorch
import pytest
import torch
import xarray as xr
from gpytorch import kernels, priors

import kron_gp as kg

from dense import close, one_term, rand, randn, rbf, stations, term, two_terms, with_lengthscale
from plain import Plain, build, station_rows
from samples import records

pytestmark = pytest.mark.filterwarnings("ignore:fit stopped")
STORED = Path(__file__).parents[1] / "stored"


def elaborate():
    axes, y = stations()
    space = kg.kernels.SphereKernel(kg.kernels.CompactKernel(400.0, lengthscale_prior=priors.LogNormalPrior(6.0, 1.0)))
    time = kernels.PeriodicKernel(lengthscale_constraint=gpytorch.constraints.Interval(0.1, 9)) * kernels.RQKernel()
    mixture = kernels.SpectralMixtureKernel(2).requires_grad_(False)
    kernel = kernels.ScaleKernel(
        kg.KroneckerKernel(space, time), outputscale_prior=priors.GammaPrior(2.0, 1.0)
    ) + kg.KroneckerKernel(space, mixture)
    noise = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(0.1 + rand(9, 14), learn_additional_noise=True)
    return kg.GridGP(
        axes,
        y,
        kernel,
        noise,
        gpytorch.means.LinearMean(3),
        kg.solvers.IgnoreGaps(1e-9, preconditioner="eigen", rank=5),
    )


def counts():
    axes, y = stations()
    likelihood = kg.likelihoods.NegativeBinomial(1 + rand(9, 1), dispersion=4.0)
    return kg.GridGP(
        axes, y.abs().round().float(), one_term(), likelihood, kg.CovariateMean(randn(9, 14, 2)), logdet="fiedler"
    )


def factors():
    model = kg.GPFA(
        *stations(), components=2, inducing=(5, None), learn_inducing=True, noise="site", short_scale=one_term()
    )
    kg.fit(model, max_iter=5, progress=False)
    return model


MODELS = {
    "elaborate": elaborate,
    "counts": counts,
    "fic": lambda: kg.GridGP(*stations(), two_terms(), solver=kg.solvers.StateSpace(inducing_points=rand(3, 2))),
    "gpfa": factors,
    "gibbs": lambda: kg.gibbs(kg.GridGP(*stations(), one_term()), 3, warmup=1, progress=False),
    "filler": lambda: kg.Filler(records(5, 30)[0], mask=torch.arange(5).numpy() == 2, effort=0.02, progress=False),
}


def drop_in():
    model = Plain(*station_rows(), build(kg.KroneckerKernel, "sum of scaled"))
    model.loss()  # the kernel now remembers its grid
    return model


MODULES = {name: MODELS[name] for name in ("elaborate", "counts", "fic", "gpfa")} | {"drop_in": drop_in}


def summary(model):
    if isinstance(model, Plain):
        prediction = model.eval()(3 * rand(30, 3))
        return torch.stack([prediction.mean, prediction.variance])
    if isinstance(model, kg.Filler):
        return torch.tensor(xr.concat([model.fill(), model.forecast(2)], "time").to_dataarray().values).nan_to_num()
    posterior = model.predict()
    return torch.stack([posterior.mean, posterior.variance])


@pytest.mark.parametrize("name", MODELS)
def test_round_trip(name, tmp_path):
    model = MODELS[name]()
    kg.save(model, tmp_path / "model.kgp")
    loaded = kg.load(tmp_path / "model.kgp")
    assert summary(loaded).dtype == summary(model).dtype
    close(summary(loaded), summary(model), 1e-9)
    if isinstance(model, torch.nn.Module):
        assert [(n, p.requires_grad) for n, p in loaded.named_parameters()] == [
            (n, p.requires_grad) for n, p in model.named_parameters()
        ]
        close(*(kg.fit(own, max_iter=1, progress=False).history[0] for own in (loaded, model)), 1e-5)


def check_stored(model, expected):
    """The first GPFAs had variances without the coupling of the two sides, which adds to them.

    Nor did any variance allow for the weights of a `CovariateMean`.
    """
    if isinstance(getattr(model, "mean", None), kg.CovariateMean):
        model = model.trainable_copy()
        model.mean.requires_grad_(False)
    found = summary(model).flatten()[::17].detach()
    if isinstance(model, kg.GPFA):
        close(found[:8], expected[:8], 1e-5)
        ratios = found[8:] / torch.tensor(expected[8:])
        assert ratios.min() > 1 and ratios.max() < 1.2
    else:
        close(found, expected, 1e-5)


@pytest.mark.parametrize("name", MODELS)
def test_files_of_format_1_open(name):
    expected = json.loads((STORED / "format1.json").read_text())[name]
    check_stored(kg.load(STORED / f"format1_{name}.kgp"), expected)


def expected_of(name):
    return json.loads((STORED / "format1_torch.json").read_text())[name]


@pytest.mark.parametrize("name", MODELS | MODULES)
def test_pickles_of_format_1_open(name):
    if name == "filler":
        pytest.importorskip("pandas", "3", "it holds objects of pandas 3, which an older pandas cannot unpickle")
    model = torch.load(STORED / f"format1_{name}.pickle.pt", weights_only=False)
    check_stored(model, expected_of(name))
    if isinstance(model, kg.GridGP | kg.GPFA):
        assert kg.fit(model, max_iter=1, progress=False).history


@pytest.mark.parametrize("name", MODULES)
def test_state_dicts_of_format_1_load(name):
    model, state = MODULES[name](), torch.load(STORED / f"format1_{name}.state.pt")
    assert list(model.state_dict()) == list(state)
    model.load_state_dict(state)
    check_stored(model, expected_of(name))


def checkpointed(path, draws):
    """Every parameter is set, so the checkpoint's fingerprint does not depend on this machine's arithmetic."""
    model = kg.load(STORED / "format1_checkpoint_model.kgp")
    return kg.gibbs(model, draws, warmup=2, checkpoint=path, progress=False)


def test_a_checkpoint_of_format_1_resumes(tmp_path):
    resumed = checkpointed(shutil.copy(STORED / "format1_checkpoint.kgp", tmp_path), 4)
    close(resumed.samples["kernel.outputscale"], expected_of("checkpoint"), 1e-5)


def test_a_learned_site_covariance_is_stored(tmp_path):
    filler = kg.Filler(records(30, 130)[0], effort=0.02, progress=False)
    assert "EM steps" in repr(filler)
    kg.save(filler, tmp_path / "filler.kgp")
    xr.testing.assert_allclose(
        kg.load(tmp_path / "filler.kgp").at_sites(lon=179, lat=41), filler.at_sites(lon=179, lat=41)
    )


def test_own_classes_are_supplied_by_the_reader(tmp_path):
    class Doubled(kernels.RBFKernel):
        def forward(self, *arguments, **options):
            return 2 * super().forward(*arguments, **options)

    model = kg.GridGP(*stations(), term(1.0, with_lengthscale(Doubled(), 2.0), rbf(1.0)))
    kg.save(model, tmp_path / "model.kgp")
    with pytest.raises(ValueError, match="custom=.*Doubled"):
        kg.load(tmp_path / "model.kgp")
    close(summary(kg.load(tmp_path / "model.kgp", custom={"Doubled": Doubled})), summary(model))


def test_damaged_and_newer_files(tmp_path):
    whole, path = (STORED / "format1_counts.kgp").read_bytes(), tmp_path / "model.kgp"
    for content in (b"", whole[: len(whole) // 2], whole[:200] + b"x" + whole[201:]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="truncated, damaged"):
            kg.load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("manifest.json", json.dumps({"format": "kron_gp", "version": 99}))
    with pytest.raises(ValueError, match="version 99.*Upgrade"):
        kg.load(path)


def test_no_changed_byte_gives_another_model(tmp_path):
    model, path = kg.GridGP([torch.arange(600.0)], randn(600), kernels.MaternKernel()), tmp_path / "model.kgp"
    kg.save(model, path)
    whole, refused = path.read_bytes(), 0
    places = [whole.rindex(b"<f8", 0, whole.rindex(b"(600,)")) + 2, *range(0, len(whole), 37)]
    for at in places:
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 12]) + whole[at + 1 :])
        try:
            assert torch.equal(kg.load(path).y, model.y)
        except ValueError as error:
            refused += "damaged" in str(error)
    assert refused > 0.9 * len(places)


def test_a_deeply_nested_manifest(tmp_path):
    with zipfile.ZipFile(tmp_path / "model.kgp", "w") as archive:
        archive.writestr("manifest.json", "[" * 10**5 + "]" * 10**5)
    with pytest.raises(ValueError, match="damaged.*nested"):
        kg.load(tmp_path / "model.kgp")


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "model.kgp"
    path.write_text("old")
    monkeypatch.setattr("numpy.save", lambda *a, **k: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        kg.save(counts(), path)
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")

"""Tasks, leave-one-out, fantasies and low-rank sums, on more rows than may go dense without a warning."""

import gpytorch
import pytest
import torch
from gpytorch import settings
from gpytorch.kernels import ConstantKernel, LinearKernel, MultitaskKernel

import kron_gp as kg
from kron_gp.operators.base import StructuredOperator

from dense import close, gradient, rand, randn, rbf
from pairs import agree
from plain import Plain, build, station_rows


@pytest.fixture
def never_dense(monkeypatch):
    def guarded(own):
        def to_dense(self):
            assert min(self.matrix_shape) <= 800, "a structured operator was made dense"
            return own(self)

        return to_dense

    for kind in (kg.operators.SelectionMaskedLinearOperator, kg.operators.KroneckerSumPlusDiagLinearOperator):
        monkeypatch.setattr(kind, "to_dense", guarded(kind.to_dense))


pytestmark = pytest.mark.usefixtures("never_dense")


def many_rows():
    return station_rows(20, 60, repeats=5)


def predicted(model, test):
    prediction = model.likelihood(model.eval()(test))
    return prediction.mean, prediction.variance, prediction.covariance_matrix


class Tasks(Plain):
    def forward(self, x):
        return gpytorch.distributions.MultitaskMultivariateNormal(self.mean_module(x), self.covar_module(x))


@pytest.mark.parametrize("rank", [0, 1])
def test_tasks(rank):
    def program(product):
        x, y = station_rows(12, 40)
        likelihood = gpytorch.likelihoods.MultitaskGaussianLikelihood(3, rank=rank)
        model = Tasks(x, y[:, None] + randn(len(y), 3), MultitaskKernel(build(product, "scaled"), 3), likelihood)
        model.mean_module = gpytorch.means.MultitaskMean(gpytorch.means.ConstantMean(), 3).double()
        loss = model.loss()
        return loss, gradient(loss, model), *predicted(model, 3 * rand(4, 3))

    agree(program)


@pytest.mark.parametrize("nesting", ["scaled", "sum of scaled"])
def test_leave_one_out(nesting):
    def program(product):
        x, y = many_rows()
        model = Plain(x, y, build(product, nesting))
        value = gpytorch.mlls.LeaveOneOutPseudoLikelihood(model.likelihood, model)(model(x), y)
        return value, gradient(value, model)

    agree(program)


@pytest.mark.filterwarnings("ignore:A not p.d.")  # GPyTorch's own sum, in the reference
@pytest.mark.parametrize("other", [LinearKernel, ConstantKernel])
@pytest.mark.parametrize("first", [True, False])
def test_a_sum_with_a_low_rank_kernel(other, first):
    def program(product):
        ours = build(product, "scaled")
        model = Plain(*many_rows(), other() + ours if first else ours + other())
        loss = model.loss()
        return loss, gradient(loss, model), *predicted(model, 3 * rand(4, 3))

    agree(program)


def test_a_sum_with_a_full_kernel_says_that_it_is_dense(monkeypatch):
    monkeypatch.undo()
    with pytest.warns(kg.ApproximationWarning, match="dense"):
        agree(lambda product: [Plain(*many_rows(), build(product, "scaled") + rbf(1.0)).loss()])


@pytest.mark.parametrize("targets", [(), (3,)])
@pytest.mark.parametrize("moving", [False, True])
def test_fantasies(targets, moving):
    def program(product):
        model, test = Plain(*many_rows(), build(product, "scaled")).eval(), 3 * rand(4, 3)
        new = (3 * rand(2, 3, seed=1)).requires_grad_(moving)
        with settings.detach_test_caches(not moving):
            model(test)
            results = predicted(model.get_fantasy_model(new, randn(*targets, 2)), test)
        slopes = torch.autograd.grad(results[0].sum() + results[1].sum(), new) if moving else []
        return *results, *slopes

    agree(program)


@pytest.mark.parametrize("fast", [True, False])
def test_our_objective_ignores_the_settings(fast):
    def program(product):
        x, y = many_rows()
        model = Plain(x, y, build(product, "scaled"))
        model.covar_module.register_prior("prior", gpytorch.priors.GammaPrior(2.0, 1.0), "outputscale")
        kind = kg if product is kg.KroneckerKernel else gpytorch.mlls
        with settings.fast_computations(log_prob=fast and kind is kg):
            value = kind.ExactMarginalLogLikelihood(model.likelihood, model)(model(x), y)
        return value, gradient(value, model)

    agree(program)


@pytest.mark.parametrize(
    ("options", "name"),
    [({"solver": kg.solvers.StateSpace()}, "StateSpace"), ({"solver": kg.solvers.IgnoreGaps()}, "IgnoreGaps")],
)
def test_the_kernel_chooses_the_solver(options, name):
    x, y = many_rows()
    free = Plain(x, y, build(kg.KroneckerKernel, "bare"))
    model = Plain(x, y, kg.KroneckerKernel(*free.covar_module.factors, **options))
    covariance = model.likelihood(model(x)).lazy_covariance_matrix
    assert isinstance(covariance, StructuredOperator) and covariance.plan().solver == name
    close(model.eval()(x[:3]).mean, free.eval()(x[:3]).mean, 1e-5)


def test_terms_must_agree_on_the_solver():
    factors = build(kg.KroneckerKernel, "bare").factors
    kernels = [kg.KroneckerKernel(*factors, solver=s) for s in (kg.solvers.StateSpace(), kg.solvers.IgnoreGaps())]
    with pytest.raises(ValueError, match="solver"):
        Plain(*station_rows(), kernels[0] + kernels[1]).loss()


def test_leave_one_out_from_one_pass_of_variances():
    def program(product):
        x, y = many_rows()
        model = Plain(x, y, build(product, "scaled"))
        model.covar_module.base_kernel.logdet = "lanczos"
        value = gpytorch.mlls.LeaveOneOutPseudoLikelihood(model.likelihood, model)(model(x), y)
        return value, gradient(value, model)

    agree(program, 1e-5)


def test_one_batch_of_test_points_pays_for_the_next(monkeypatch):
    x, y = many_rows()
    model = Plain(x, y, build(kg.KroneckerKernel, "scaled")).eval()
    with torch.no_grad():
        alone, everywhere = model(x[:7]).variance, model(x[:400]).variance
        monkeypatch.setattr("kron_gp.linalg.planning.fallback.Fallback.solve", None)
        monkeypatch.setattr("kron_gp.inference.targets.OnGrid.explained", None)
        close(model(x[:7]).variance, alone)
        assert model(x[500:520]).variance.max() < 1.5 * everywhere.max()

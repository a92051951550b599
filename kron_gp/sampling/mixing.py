"""Whether chains have mixed, from the ranks of their halves (Vehtari et al. 2021)."""

import torch
from torch import Tensor

_R_HAT, _EFFECTIVE, _SHORTEST = 1.05, 20, 8


def diagnose(vectors: Tensor) -> tuple[Tensor, Tensor]:
    """R-hat and the number of effective draws for each parameter of ``(chains, draws, parameters)``."""
    length = vectors.shape[1] // 2
    halves = torch.cat([vectors[:, :length], vectors[:, -length:]]).permute(2, 0, 1)
    values = halves.flatten(1).contiguous()
    ordered, count = values.sort().values, values.shape[1]
    ranks = (torch.searchsorted(ordered, values) + torch.searchsorted(ordered, values, right=True) + 1).to(values) / 2
    scores = torch.special.ndtri((ranks - 3 / 8) / (count + 1 / 4)).view_as(halves)
    power = torch.fft.rfft(scores - scores.mean(2, keepdim=True), 2 * length).abs().square()
    lagged = torch.fft.irfft(power)[..., :length].mean(1) / length
    within, total = lagged[:, 0] * length / (length - 1), lagged[:, 0] + scores.mean(2).var(1)
    correlations = 1 - (within[:, None] - lagged) / total[:, None]
    # Geyer's rule: sum pairs of lags for as long as they are positive and falling.
    pairs = correlations[:, : length // 2 * 2].unflatten(1, (-1, 2)).sum(2).clamp_min(0).cummin(1).values
    return (total / within).sqrt().nan_to_num(torch.inf), (count / (2 * pairs.sum(1) - 1).clamp_min(0.3)).nan_to_num(1)


def complaint(vectors: Tensor, names: list[str]) -> str | None:
    """What shows that the chains have not mixed, if anything does. `names` has one for each parameter."""
    if not names:
        return None
    if vectors.shape[1] < _SHORTEST:
        return f"{vectors.shape[1]} draws in a chain are too few to tell"
    r_hat, effective = diagnose(vectors)
    if r_hat.max() < _R_HAT and effective.min() >= _EFFECTIVE:
        return None
    worst = int(r_hat.argmax() if r_hat.max() >= _R_HAT else effective.argmin())
    return f"{names[worst]} has R-hat {r_hat[worst]:.2f} and {effective[worst]:.0f} effective draws"

"""What release 0.1.0 stored opens whole, and predicts what it did then."""

import json
import shutil
from pathlib import Path

import pytest
import torch
from released import MODULES, OTHERS, SAVED, summary

import kron_gp as kg

from dense import close

pytestmark = [pytest.mark.filterwarnings("ignore:fit stopped"), pytest.mark.usefixtures("unrefined")]
STORED = Path(__file__).parents[1] / "stored" / "release_0.1.0"
EXPECTED = json.loads((STORED / "expected.json").read_text())


def check(model, name):
    with torch.no_grad():
        close(summary(model), EXPECTED[name], 1e-3 if "filler" in name else 1e-5)


@pytest.mark.parametrize("name", SAVED)
def test_saved_files_open(name):
    check(kg.load(STORED / f"{name}.kgp"), name)


@pytest.mark.parametrize("name", MODULES | OTHERS)
def test_pickles_open(name):
    if "filler" in name:
        pytest.importorskip("pandas", "3", "it holds objects of pandas 3, which an older pandas cannot unpickle")
    model = torch.load(STORED / f"{name}.pickle.pt", weights_only=False)
    check(model, name)
    if name in MODULES:
        assert kg.fit(model, max_iter=1, progress=False).history


@pytest.mark.parametrize("name", MODULES)
def test_state_dicts_load(name):
    model, state = MODULES[name](), torch.load(STORED / f"{name}.state.pt")
    assert list(model.state_dict()) == list(state)
    model.load_state_dict(state)
    check(model, name)


def test_a_checkpoint_resumes(tmp_path):
    model, path = kg.load(STORED / "checkpoint_model.kgp"), shutil.copy(STORED / "checkpoint.kgp", tmp_path)
    resumed = kg.gibbs(model, 4, warmup=2, method="whitened", checkpoint=path, progress=False)
    close(resumed.samples["kernel.outputscale"], EXPECTED["checkpoint"], 1e-5)

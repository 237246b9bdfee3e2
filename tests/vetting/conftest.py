import pytest
import series_trial
from helpers import copy_of

import platofp_dask as platofp


@pytest.fixture(scope="session")
def assigned_run(field_run, client, tmp_path_factory):
    out = copy_of(field_run, tmp_path_factory.mktemp("to-vet"))
    platofp.assign(
        out,
        settings={"budget": {"flux": 300, "nominal_centroids": 60, "extended_centroids": 60}},
        client=client,
    )
    return platofp.open_run(out)


@pytest.fixture(scope="session")
def simulated(assigned_run, client, tmp_path_factory):
    path = tmp_path_factory.mktemp("simulated") / "signals.csv"
    return path, platofp.simulate(
        assigned_run, out=path, settings={"simulate.n_signals": 2500}, client=client
    )


@pytest.fixture(scope="session")
def platosim_run(shared, client, tmp_path_factory):
    """PlatoSim's targets in their first quarter, with a calibrated plan."""
    return series_trial.planned_run(shared / "data", tmp_path_factory.mktemp("platosim") / "run", client)


@pytest.fixture
def vet(assigned_run, client, tmp_path):
    def vet(signals, settings=None, *, run=assigned_run, report=False):
        return platofp.vet(
            run, signals, out=tmp_path / "vetted", settings=settings, client=client, report=report
        )

    return vet

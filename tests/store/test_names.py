"""Names and units that xarray, or a disk, would take for something else."""

import numpy as np
import pytest
import xarray as xr

import mcstudy
from mcstudy import InputError, Mean, Model, Output, Section, Study, parameter, stage
from mcstudy.store.layout import Layout
from tests.toys import files_of, study_from

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


class Knobs(Section):
    a: float = parameter(1.0, "a", units="days since birth")
    A: float = parameter(1.0, "A")


def twins(*names, **options):
    def draw(a, A, rng):
        return {name: 100 * place + a * A * rng.random() for place, name in enumerate(names)}

    stages = [stage({name: Output(name) for name in names})(draw)]
    metrics = {f"m{place}": Mean(name) for place, name in enumerate(names)}
    return Study(Model("m", sections={"k": Knobs}, stages=stages, metrics=metrics), **options)


def seen_ignoring_case(store, folder):
    """Copy a store as it reads from a disk on which the last of two such names wins."""
    files = files_of(store)
    on_disk = {key.casefold(): content for key, content in files.items()}
    for key in files:
        (folder / key).parent.mkdir(parents=True, exist_ok=True)
        (folder / key).write_bytes(on_disk[key.casefold()])
    return folder


@pytest.mark.parametrize("units", ["days since infection", "days since 2020-01-01", "days"])
def test_units_of_time_stay_numbers_in_plain_xarray(run, tmp_path, units):
    output = f"Output('x', units={units!r})"
    data = run(
        study_from(tmp_path, "rng: return {'x': rng.random()}", output=output), tmp_path / "s"
    )
    plain = xr.open_zarr(tmp_path / "s").x
    assert plain.dtype == float and plain.units == units.replace("since", "after")
    assert mcstudy.summarize(tmp_path / "s").m == pytest.approx(data.x.values.mean())


def test_names_that_differ_in_case_keep_their_values_on_any_disk(run, tmp_path):
    study = twins("dt", "dT", "DT", "Status", members=6, sweep={"a": [0.5, 1], "A": [0.1, 0.2]})
    run(study, tmp_path / "s", chunk_size=4)
    data = run(study.replace(members=9), tmp_path / "s")
    assert [int(data[name].min()) for name in ("dt", "dT", "DT", "Status")] == [0, 100, 200, 300]
    copy = seen_ignoring_case(tmp_path / "s", tmp_path / "copy")
    xr.testing.assert_equal(xr.open_zarr(copy).load(), data)
    xr.testing.assert_allclose(mcstudy.summarize(copy), mcstudy.summarize(data))
    assert mcstudy.status(copy).done == 9 and data.format_version == 3
    with pytest.raises(InputError, match='Rename "Dt"'):
        run(twins("dt", "dT", "DT", "Dt"))


def test_an_older_store_with_such_names_grows_as_it_is(run, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Layout, "_case_twins", lambda self: {})
        run(twins("T", "t", members=4), tmp_path / "s", chunk_size=4)
    grown = run(twins("T", "t", members=8), tmp_path / "s")
    assert grown.format_version == 2 and (tmp_path / "s/t/c/1").exists()
    assert (np.floor(grown.t) == 100).all() and (np.floor(grown["T"]) == 0).all()

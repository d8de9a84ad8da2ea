import dask
import pytest

from mcstudy import InputError
from mcstudy.cluster.connect import connect


@pytest.mark.parametrize("address", ["", "127.0.0.1", "127.0.0.1:port", "http://127.0.0.1:8787"])
def test_a_malformed_address_is_refused(address):
    with pytest.raises(InputError, match="tcp://HOST:PORT"), connect(scheduler=address):
        pass


def test_a_silent_address_is_named(free_port):
    with (
        pytest.raises(InputError, match=f"Nothing answers at tcp://127.0.0.1:{free_port}"),
        connect(scheduler=f"127.0.0.1:{free_port}"),
    ):
        pass


def test_tls_is_used_if_configured_and_asked_for_if_not(dask_cluster, tls_settings):
    address, _ = dask_cluster("tls", tls_settings)
    with pytest.raises(InputError, match="TLS__CA_FILE"), connect(scheduler=address):
        pass
    settings = dask.config.merge(dask.config.config, dask.config.collect_env(tls_settings))
    with dask.config.set(settings):
        for _ in range(2):  # Leaving does not close the scheduler.
            with connect(scheduler=address.removeprefix("tls://")) as client:
                assert client.scheduler.address == address

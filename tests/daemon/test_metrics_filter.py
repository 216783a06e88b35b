"""A scrape that asks for metrics by name."""

import socket
import urllib.request

from prometheus_client.parser import text_string_to_metric_families

from support import binder, running, settle


def scrape(port, *names):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    query = "&".join(f"name[]={name}" for name in names)
    with opener.open(f"http://127.0.0.1:{port}/metrics?{query}") as reply:
        families = text_string_to_metric_families(reply.read().decode())
    return {sample.name for family in families for sample in family.samples}


def test_each_metric_can_be_asked_for_alone():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    with running(daemon={"metrics_port": port}) as (_, client):
        client.snapshot(binder())
        settle(client)
        names = scrape(port)
        some = {"fdxd_channel_age_seconds", "fdxd_gaps_total", "process_resident_memory_bytes"}
        assert some < names and scrape(port, *some) == some
        for name in names:
            assert scrape(port, name) == {name}

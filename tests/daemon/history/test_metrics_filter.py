"""Scrapes that ask for metrics by name."""

import math
import socket
import urllib.request

from prometheus_client.parser import text_string_to_metric_families

from daemon_support import serving
from support import binder, settle


def samples(port, *names):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    query = "&".join(f"name[]={name}" for name in names)
    with opener.open(f"http://127.0.0.1:{port}/metrics?{query}") as reply:
        families = text_string_to_metric_families(reply.read().decode())
    return [sample for family in families for sample in family.samples]


def scrape(port, *names):
    return {sample.name for sample in samples(port, *names)}


def test_each_metric_can_be_asked_for_alone_and_a_line_has_its_own_limits():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    with serving(daemon={"metrics_port": port}) as (_, client):
        client.snapshot(binder())
        client.set(max_rate_down_bps=[5e6, *[math.inf] * 3], max_rate_up_bps=[math.inf] * 3 + [0])
        header, _ = settle(client)
        names = scrape(port)
        some = {"fdxd_channel_age_seconds", "fdxd_gaps_total", "process_resident_memory_bytes"}
        assert some < names and scrape(port, *some) == some
        for name in names:
            assert scrape(port, name) == {name}

        def values(name):
            return {(s.labels.get("line"), s.labels.get("direction")): s.value for s in samples(port, name)}

        assert values("fdxd_matrices_age_seconds")[None, None] > 0 == values("fdxd_stale")[None, None]
        assert "fdxd_noise_age_seconds" in names and values("fdxd_lines")[None, None] == 4
        assert values("fdxd_max_rate_bits_per_second") == {("0", "down"): 5e6, ("3", "up"): 0}
        margins = values("fdxd_margin_decibels")
        assert margins["1", "down"] == header["margin_down_db"][1] and ("3", "up") not in margins
        assert values("fdxd_max_tone_bits")["2", None] == 12 and values("fdxd_settled")[None, None] == 1
        assert values("fdxd_tones_rewritten_total")[None, None] == client.status()["tones_rewritten"] > 0

"""CURVE and metrics, on loopback."""

import socket
import sys
import urllib.request

import msgpack
import pytest
import zmq
from prometheus_client.parser import text_string_to_metric_families

from fdxd import InputError
from fdxd.model.errors import import_extra
from fdxd.wire.update import Update
from support import binder, fdxd, running, settle, tables


def free_ports(count):
    probes = [socket.create_server(("127.0.0.1", 0)) for _ in range(count)]
    ports = [probe.getsockname()[1] for probe in probes]
    for probe in probes:
        probe.close()
    return ports


def test_an_unknown_key_can_neither_read_nor_update_nor_control(tmp_path):
    public = {name: fdxd("keygen", tmp_path / name).stdout.strip() for name in ("dpu", "friend")}
    names = "updates", "allocations", "control"
    endpoints = {name: f"tcp://127.0.0.1:{port}" for name, port in zip(names, free_ports(3), strict=True)}
    guarded = endpoints | {"key_file": str(tmp_path / "dpu"), "allowed_clients": [public["friend"]]}
    credentials = {"key_file": str(tmp_path / "friend"), "server_key": public["dpu"]}
    with running(daemon=guarded, client=credentials) as (daemon, client), zmq.Context() as context:
        client.snapshot(binder())
        assert settle(client)[0]["status"] == "converged"
        poller, strangers = zmq.Poller(), []
        for keys in (zmq.curve_keypair(), None):
            for kind, name in zip((zmq.XPUB, zmq.SUB, zmq.DEALER), names, strict=True):
                strangers.append(stranger := context.socket(kind))
                stranger.linger = 0
                if keys:
                    stranger.curve_publickey, stranger.curve_secretkey = keys
                    stranger.curve_serverkey = public["dpu"].encode()
                stranger.connect(endpoints[name])
                poller.register(stranger, zmq.POLLIN)
            strangers[-2].subscribe(b"")
            strangers[-1].send_multipart([b"", msgpack.packb({"cmd": "set", "solver": {"weights_up": 9}})])
        heard = poller.poll(1500)
        for stranger in strangers:
            if stranger.type == zmq.XPUB:
                stranger.send_multipart([b"update", *Update.of(binder((9,)), 2).frames()])
        heard += poller.poll(300)
        for stranger in strangers:
            stranger.close()
        assert not heard and "client refused" in daemon.log()
        assert [client.status()[key] for key in ("updates_applied", "overrides")] == [1, {}]


def test_tools_beside_a_daemon_with_curve_need_no_key_of_their_own(tmp_path):
    public = {name: fdxd("keygen", tmp_path / name).stdout.strip() for name in ("dpu", "nms")}
    guarded = {
        "control": f"tcp://127.0.0.1:{free_ports(1)[0]}",
        "key_file": str(tmp_path / "dpu"),
        "allowed_clients": [public["nms"]],
    }
    with running(daemon=guarded) as (daemon, _):
        config = "--config", daemon.config_path
        assert "reloaded" in fdxd("reload", *config).stdout
        daemon.write_config(tables(daemon=guarded | {"allowed_clients": list(public.values())}))
        assert "daemon.allowed_clients needs a restart" in fdxd("reload", *config, status=2).stderr

        daemon.write_config(tables(daemon=guarded | {"key_file": str(tmp_path / "unreadable")}))
        assert "waiting for a snapshot" in fdxd("status", *config).stdout
        assert "key's owner" in fdxd("set", "threads=1", *config, status=2).stderr

        daemon.write_config(tables())  # as for a user who gives no file, and so looks for ipc sockets
        assert "waiting for a snapshot" in fdxd("status", *config).stdout
        assert "needs a restart" in fdxd("reload", *config, status=1).stderr


def test_tcp_beyond_loopback_needs_curve_or_an_opt_out(tmp_path):
    (path := tmp_path / "fdxd.toml").write_text("[daemon]\ncontrol = 'tcp://*:5555'\n")
    assert "CURVE" in fdxd("check-config", path, status=2).stderr
    path.write_text(path.read_text() + "allow_insecure_tcp = true")
    fdxd("check-config", path)


def test_a_key_is_private_and_never_overwritten(tmp_path):
    fdxd("keygen", tmp_path / "key")
    assert (tmp_path / "key").stat().st_mode & 0o077 == 0
    assert "never overwritten" in fdxd("keygen", tmp_path / "key", status=2).stderr


def test_metrics():
    (port,) = free_ports(1)
    with running(daemon={"metrics_port": port}) as (_, client):
        client.snapshot(binder())
        client.seq += 3
        client.update(active=[True] * 4)
        header, _ = settle(client)
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"http://127.0.0.1:{port}/metrics") as reply:
            families = list(text_string_to_metric_families(reply.read().decode()))
    samples = {(s.name, *sorted(s.labels.values())): s.value for family in families for s in family.samples}
    assert samples["fdxd_rate_bits_per_second", "2", "down"] == header["rate_down_bps"][2]
    assert samples["fdxd_updates_missed_total",] == 3 and samples["fdxd_faults_total",] == 0
    assert samples["fdxd_iteration_seconds_count",] == header["seq"]
    assert samples["fdxd_reaction_seconds_count",] in (1, 2) and samples["fdxd_channel_age_seconds",] > 0


def test_a_missing_extra_names_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "prometheus_client", None)
    monkeypatch.delitem(sys.modules, "fdxd.daemon.history.metrics", raising=False)
    with pytest.raises(InputError, match=r"pip install 'fdxd\[metrics\]'"):
        import_extra("fdxd.daemon.history.metrics", "metrics")

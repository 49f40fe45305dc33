"""The API server is down for a while."""

from tests.cluster.replicas.loopback_kubelet import USER_AND_CWD, loopback_kubelet
from tests.cluster.replicas.replica_group import running_replicas
from tests.support.client import expect_error, sse_events
from tests.support.waiting import until


def test_replicas_and_commands_outlast_an_outage_of_the_api_server(control_plane, tmp_path):
    with control_plane.space() as space, running_replicas(space) as group:
        leader, other = group.pair()
        client = group.client()
        with loopback_kubelet(space) as kubelet:
            box = client.create()
            body = {
                "command": f"echo go; until [ -e {tmp_path}/go ]; do sleep 0.1; done; exit 7",
                **USER_AND_CWD,
            }
            with box.stream("POST", "/exec/stream", json=body) as response, kubelet.pause_lock:
                next(events := sse_events(response))
                control_plane.stop()
                try:
                    for each in leader.client(), other.client():
                        until(lambda each=each: each.get("/readyz").status_code == 503)
                        expect_error(each.get("/readyz"), 503, "cluster_unavailable")
                        assert each.get("/healthz").is_success
                        assert each.ids() == [box.id]
                    box.write(f"{tmp_path}/go", "", user="root")
                    assert list(events)[-1][1]["exit_code"] == 7
                finally:
                    control_plane.start()
            until(lambda: all(each.client().get("/readyz").is_success for each in (leader, other)))
            assert (leader.is_leader, other.is_leader) == (True, False)
            assert box.do("stop")["state"] == "stopped"
            assert client.create().out("echo 42", **USER_AND_CWD) == "42\n"

"""Our client and server with nginx's `grpc_pass` between them."""

import signal
import subprocess
from contextlib import contextmanager

import matrix
from harness import OURS, PEERS, free_port, listening, run, serving

CONFIG = """
daemon off;
worker_processes 1;
pid nginx.pid;
events {{}}
http {{
  log_format worker $pid;
  access_log access.log worker;
  client_body_temp_path body; proxy_temp_path proxy; fastcgi_temp_path fastcgi; uwsgi_temp_path uwsgi; scgi_temp_path scgi;
  client_max_body_size 0;
  server {{
    listen 127.0.0.1:{port} http2;
    location / {{ grpc_pass grpc://{backend}; }}
  }}
}}
"""
SERVER = [OURS / "interop-server", "--port=0"]


@contextmanager
def nginx(folder, backend):
    """Gives the process, and the flags that lead an interop client to it."""
    port = free_port()
    (folder / "nginx.conf").write_text(CONFIG.format(port=port, backend=backend))
    with listening(["nginx", "-p", folder, "-e", "error.log", "-c", "nginx.conf"], port) as process:
        yield process, ["--server_host=127.0.0.1", f"--server_port={port}"]


def test_the_interop_cases_pass_through(tmp_path):
    with serving(SERVER) as backend, nginx(tmp_path, backend) as (_, flags):
        assert all(matrix.run_cases("ours -> nginx -> ours", [f"{OURS}/interop-client", *flags], matrix.EVERY))
        assert all(matrix.run_cases("go -> nginx -> ours", [f"{PEERS}/client", *flags], matrix.CORE))


def test_a_reload_under_load_loses_no_call(tmp_path):
    with serving(SERVER) as backend, nginx(tmp_path, backend) as (proxy, flags):
        command = [
            OURS / "interop-client",
            *flags,
            "--test_case=rpc_soak",
            "--soak_iterations=300",
            *matrix.PATIENT,
        ]
        clients = [subprocess.Popen(command, stdout=subprocess.DEVNULL) for _ in range(4)]
        # The log has a line for each call, with the worker that served it. Each reload makes a new one.
        follow = [
            "tail",
            "--lines=+1",
            "--follow",
            "--sleep-interval=0.01",
            f"--pid={clients[0].pid}",
            "access.log",
        ]
        with subprocess.Popen(follow, cwd=tmp_path, stdout=subprocess.PIPE) as log:
            workers = []
            while len(workers) < 4 and clients[0].poll() is None:
                worker = log.stdout.readline()
                if worker and worker not in workers:
                    workers.append(worker)
                    proxy.send_signal(signal.SIGHUP)
            log.terminate()
        assert [client.wait(200) for client in clients] == [0] * 4
        assert len(workers) == 4, "the load ended before the reloads"
    assert len((tmp_path / "access.log").read_text().splitlines()) == 4 * 300


def test_a_stopped_backend_gives_unavailable(tmp_path):
    with serving(SERVER) as backend:
        pass
    with nginx(tmp_path, backend) as (_, flags):
        for case in ("empty_unary", "large_unary", "ping_pong"):
            error = run(OURS / "interop-client", *flags, f"--test_case={case}", succeeds=False)
            assert "UNAVAILABLE" in error and "502" in error

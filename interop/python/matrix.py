"""Runs the interop cases between our binaries and each peer, in both directions. Started by `run`."""

import subprocess
import sys
import tempfile
from pathlib import Path

from harness import EC_KEY, OURS, PEERS, make_certificates, serving

CORE = [
    "empty_unary",
    "large_unary",
    "client_streaming",
    "server_streaming",
    "ping_pong",
    "empty_stream",
    "custom_metadata",
    "status_code_and_message",
    "special_status_message",
    "unimplemented_method",
    "unimplemented_service",
    "cancel_after_begin",
    "cancel_after_first_response",
    "timeout_on_sleeping_server",
]
CLIENT_COMPRESSION = ["client_compressed_unary", "client_compressed_streaming"]
SERVER_COMPRESSION = ["server_compressed_unary", "server_compressed_streaming"]
SOAK = ["rpc_soak", "channel_soak"]
# A busy machine must not fail a soak.
PATIENT = ["--soak_overall_timeout_seconds=100", "--soak_per_iteration_max_acceptable_latency_ms=60000"]
ORCA = ["orca_per_rpc", "orca_oob"]
GO_READS_LOAD_REPORTS = '--service_config_json={"loadBalancingConfig":[{"test_backend_metrics_load_balancer":{}}]}'
EVERY = CORE + CLIENT_COMPRESSION + SERVER_COMPRESSION

# Client, server, cases. grpc-go has no compression cases. A grpcio server cannot see whether a
# message came compressed, which the two client compression cases begin by probing.
PAIRS = [
    ("ours", "ours", [*EVERY, *SOAK, *ORCA, "pick_first_unary", "concurrent_large_unary"]),
    ("ours", "go", [*CORE, *SOAK, *ORCA, "concurrent_large_unary"]),
    ("go", "ours", [*CORE, *SOAK, *ORCA, "pick_first_unary"]),
    ("ours", "python", [*CORE, *SERVER_COMPRESSION, *SOAK, "pick_first_unary"]),
    ("python", "ours", EVERY),
]


def run_cases(label: str, client: list[str], cases: list[str]) -> list[bool]:
    results = []
    for case in cases:
        command = [*client, f"--test_case={case}"]
        if case in SOAK:
            command += PATIENT
        if case in ORCA and client[0].startswith(str(PEERS)):
            command.append(GO_READS_LOAD_REPORTS)
        done = subprocess.run(command, capture_output=True, text=True, timeout=120, check=False)
        if done.returncode:
            print(f"FAILED {label}: {case}\n{done.stdout}{done.stderr}")
        results.append(done.returncode == 0)
    print(f"{label}: {sum(results)} of {len(results)} cases", flush=True)
    return results


def main(scratch: Path) -> int:
    def program(peer: str, side: str) -> list[str]:
        python = [sys.executable, str(Path(__file__).with_name(f"{side}.py"))]
        return {"ours": [f"{OURS}/interop-{side}"], "go": [f"{PEERS}/{side}"], "python": python}[peer]

    make_certificates(scratch)
    server_tls = [f"--tls_cert_file={scratch}/server.pem", f"--tls_key_file={scratch}/server.key"]
    client_tls = ["--use_test_ca=true", f"--ca_file={scratch}/ca.pem", "--server_host_override=server.test"]
    modes = [("plaintext", [], []), ("TLS", ["--use_tls=true", *server_tls], ["--use_tls=true", *client_tls])]
    results = []
    for client, server, cases in PAIRS:
        for mode, server_flags, client_flags in modes:
            with serving([*program(server, "server"), "--port=0", *server_flags]) as address:
                host, port = address.split(":")
                flags = [f"--server_host={host}", f"--server_port={port}", *client_flags]
                results += run_cases(f"{client} -> {server}, {mode}", program(client, "client") + flags, cases)
    with serving([*program("ours", "server"), f"--unix={scratch}/server.sock"]) as address:
        for client in ("ours", "python"):
            flags = [f"--server_host={address}", "--server_port=0"]
            results += run_cases(f"{client} -> ours, unix socket", program(client, "client") + flags, CORE)
    proxy = [f"{OURS}/examples/proxy", "127.0.0.1:0"]
    with serving([*program("go", "server"), "--port=0"]) as backend, serving([*proxy, backend]) as address:
        flags = [f"--server_host={address}", "--server_port=0"]
        results += run_cases("python -> our proxy example -> go", program("python", "client") + flags, CORE)
    # The pairs above used a PKCS#8 key.
    for form, algorithm in (("SEC1", EC_KEY), ("PKCS#1", ["-newkey", "rsa:2048"])):
        make_certificates(scratch, algorithm)
        key = subprocess.check_output(["openssl", "pkey", "-traditional", "-in", scratch / "server.key"])
        (scratch / "server.key").write_bytes(key)
        with serving([*program("ours", "server"), "--port=0", "--use_tls", *server_tls]) as address:
            flags = [f"--server_host={address}", "--server_port=0", "--use_tls", *client_tls]
            results += run_cases(f"ours -> ours, a {form} key", program("ours", "client") + flags, CORE[:1])
    print(f"interop: {sum(results)} passed, {results.count(False)} failed")
    return 0 if all(results) else 1


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        sys.exit(main(Path(folder)))

"""Starts the programs, loads them, and reads their CPU time and heap."""

import os
import re
import resource
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

OURS, RIVALS = Path("target/release"), Path("target/rivals/release")
SERVERS = {
    "ours": OURS / "bench-server",
    "tonic": RIVALS / "tonic-server",
    "connect-rust": RIVALS / "connect-server",
    "ntex-grpc": RIVALS / "ntex-server",
    "grpc-go": RIVALS / "go-server",
}
CLIENTS = {"ours": OURS / "bench-client", "tonic": RIVALS / "tonic-client"}
HEAP_SERVERS = {"ours": OURS / "bench-heap-server", "tonic": RIVALS / "tonic-heap-server"}
CORES = sorted(os.sched_getaffinity(0))


@dataclass(frozen=True)
class Work:
    """One row of a table."""

    size: int
    connections: int
    streams: int
    messages: int = 1
    target: float | None = None
    tls: bool = False
    threads: int = 1

    @property
    def label(self) -> str:
        units = [(1 << 20, "MiB"), (1 << 10, "KiB"), (1, "B")]
        size = next(f"{self.size // unit} {name}" for unit, name in units if self.size >= unit)
        kind = f"unary {size}" if self.messages == 1 else f"bidi echo, {self.messages:,} x {size}"
        return f"{kind}, {self.connections} x {self.streams}"


@dataclass(frozen=True)
class Server:
    process: "subprocess.Popen[str]"
    port: int

    def cpu_seconds(self) -> float:
        # The id of another process's CPU clock, as clock_getcpuclockid makes it on Linux.
        return time.clock_gettime(~self.process.pid << 3 | 2)


def pinned(cores: list[int], *command: object) -> list[str]:
    return ["taskset", "-c", ",".join(map(str, cores)), *map(str, command)]


def read_line(process: "subprocess.Popen[str]") -> str:
    line = process.stdout.readline() if process.stdout else ""
    if not line:
        raise RuntimeError(f"{process.args!r} has stopped")
    return line


@contextmanager
def running(command: list[str]) -> Iterator["subprocess.Popen[str]"]:
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def serving(program: Path, work: Work, scratch: Path) -> Iterator[Server]:
    flags = ["--port=0", f"--threads={work.threads}", *([f"--tls={scratch}"] if work.tls else [])]
    with running(pinned(CORES[: work.threads], program, *flags)) as process:
        yield Server(process, int(read_line(process).rsplit(":", 1)[1]))


def varint(number: int) -> bytes:
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def field(number: int, body: bytes) -> bytes:
    return bytes([number << 3 | 2]) + varint(len(body)) + body


def framed(message: bytes) -> bytes:
    return b"\0" + len(message).to_bytes(4, "big") + message


def load_server(server: Server, work: Work, calls: int, scratch: Path) -> tuple[float, float]:
    """Makes `calls` calls with h2load. Gives the server's CPU microseconds a message, and calls a second."""
    payload = field(2, bytes(work.size))
    (scratch / "request").write_bytes(framed(b"\x10" + varint(work.size) + field(3, payload)) * work.messages)
    method = "UnaryCall" if work.messages == 1 else "StreamingCall"
    url = f"http{'s' * work.tls}://127.0.0.1:{server.port}/grpc.testing.BenchmarkService/{method}"
    headers = ["-Hcontent-type: application/grpc", "-Hte: trailers", "-Hgrpc-timeout: 30S"]
    shape = [f"-n{calls}", f"-c{work.connections}", f"-m{work.streams}", f"-d{scratch}/request"]
    before, start = server.cpu_seconds(), time.monotonic()
    report = subprocess.check_output(pinned(CORES[-1:], "h2load", *shape, *headers, url), text=True, timeout=300)
    cpu, elapsed = server.cpu_seconds() - before, time.monotonic() - start
    # h2load knows no gRPC, but a failed call has no reply, so the bytes would not add up.
    expected = calls * work.messages * len(framed(field(1, payload)))
    if f" {calls} succeeded" not in report or f"({expected}) data" not in report:
        raise RuntimeError(f"{server.process.args!r} did not send {expected} bytes of replies:\n{report}")
    return cpu * 1e6 / (calls * work.messages), calls / elapsed


def run_client(program: Path, server: Server, work: Work, seconds: float, scratch: Path) -> dict[str, float]:
    """Gives the client's own figures, and its CPU microseconds a call as `cpu`."""
    flags = [f"--port={server.port}", f"--size={work.size}", f"--concurrency={work.streams}"]
    flags += [f"--seconds={seconds}", *([f"--tls={scratch}"] if work.tls else [])]
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    report = subprocess.check_output(pinned(CORES[-1:], program, *flags), text=True, timeout=300)
    cpu = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
    figures = {name: float(value) for name, value in re.findall(r"(\w+)=(\d+)", report)}
    return figures | {"cpu": cpu * 1e6 / figures["calls"]}


def held_heap(program: Path, connections: int, streams: int, scratch: Path) -> int:
    """The server's heap in bytes while that many connections each hold that many idle streams."""
    with serving(program, Work(0, 0, 0), scratch) as server:
        flags = [f"--port={server.port}", f"--connections={connections}", f"--streams={streams}"]
        with running([str(OURS / "bench-hold"), *flags]) as holder:
            read_line(holder)
            print(file=server.process.stdin, flush=True)
            heap = int(read_line(server.process))
            # The holder now checks that every connection and stream still works.
            print(file=holder.stdin, flush=True)
            read_line(holder)
            return heap


def long_link() -> dict[str, float]:
    """MB/s for each direction."""
    report = subprocess.check_output([OURS / "bench-link"], text=True, timeout=300)
    return {name: float(value) for name, value in re.findall(r"(\w+)=([\d.]+)", report)}

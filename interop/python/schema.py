"""The test schemas, compiled on import, and what the Python server and client share."""

import sys
import tempfile
from importlib import import_module
from pathlib import Path
from typing import Any

import grpc
from grpc_tools import protoc  # type: ignore[import-untyped]

ECHO_HEADER = "x-grpc-test-echo-initial"
ECHO_TRAILER = "x-grpc-test-echo-trailing-bin"


def compile_schemas() -> tuple[Any, Any]:
    root = Path(__file__).resolve().parents[2] / "protos" / "interop"
    with tempfile.TemporaryDirectory() as out:
        files = [str(root / "grpc" / "testing" / name) for name in ("messages.proto", "test.proto")]
        if protoc.main(["protoc", f"-I{root}", f"--python_out={out}", f"--grpc_python_out={out}", *files]):
            sys.exit("protoc failed")
        # The schemas' package lies inside the name of grpcio's own.
        grpc.__path__.append(f"{out}/grpc")
        return import_module("grpc.testing.messages_pb2"), import_module("grpc.testing.test_pb2_grpc")


messages, services = compile_schemas()


def zeros(size: int) -> Any:
    return messages.Payload(body=bytes(size))

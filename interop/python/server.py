"""grpc.testing.TestService on grpcio, listening on loopback."""

import argparse
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import grpc

from schema import ECHO_HEADER, ECHO_TRAILER, messages, services, zeros

CODES = {code.value[0]: code for code in grpc.StatusCode}


def echo_metadata(context: grpc.ServicerContext) -> None:
    received = context.invocation_metadata()
    if headers := tuple(item for item in received if item[0] == ECHO_HEADER):
        context.send_initial_metadata(headers)
    context.set_trailing_metadata(tuple(item for item in received if item[0] == ECHO_TRAILER))


def echo_status(request: Any, context: grpc.ServicerContext) -> None:
    if request.response_status.code:
        context.abort(CODES[request.response_status.code], request.response_status.message)


def replies(request: Any, context: grpc.ServicerContext) -> Iterator[Any]:
    echo_status(request, context)
    for reply in request.response_parameters:
        time.sleep(reply.interval_us / 1e6)
        if not reply.compressed.value:
            context.disable_next_message_compression()
        yield messages.StreamingOutputCallResponse(payload=zeros(reply.size))


class TestService(services.TestServiceServicer):  # type: ignore[misc]
    """grpcio does not show whether a message came compressed, so `expect_compressed` is ignored."""

    def EmptyCall(self, request: Any, context: grpc.ServicerContext) -> Any:
        return messages.Empty()

    def UnaryCall(self, request: Any, context: grpc.ServicerContext) -> Any:
        if request.response_compressed.value:
            context.set_compression(grpc.Compression.Gzip)
        echo_metadata(context)
        echo_status(request, context)
        return messages.SimpleResponse(payload=zeros(request.response_size), server_id="python")

    def StreamingOutputCall(self, request: Any, context: grpc.ServicerContext) -> Iterator[Any]:
        context.set_compression(grpc.Compression.Gzip)
        yield from replies(request, context)

    def StreamingInputCall(self, requests: Iterator[Any], context: grpc.ServicerContext) -> Any:
        total = sum(len(request.payload.body) for request in requests)
        return messages.StreamingInputCallResponse(aggregated_payload_size=total)

    def FullDuplexCall(self, requests: Iterator[Any], context: grpc.ServicerContext) -> Iterator[Any]:
        echo_metadata(context)
        for request in requests:
            yield from replies(request, context)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--port", type=int, default=0)
    parser.add_argument("--use_tls", default="false")
    parser.add_argument("--tls_cert_file", type=Path)
    parser.add_argument("--tls_key_file", type=Path)
    flags = parser.parse_args()

    server = grpc.server(ThreadPoolExecutor(8))
    services.add_TestServiceServicer_to_server(TestService(), server)
    address = f"127.0.0.1:{flags.port}"
    if flags.use_tls == "true":
        identity = (flags.tls_key_file.read_bytes(), flags.tls_cert_file.read_bytes())
        port = server.add_secure_port(address, grpc.ssl_server_credentials([identity]))
    else:
        port = server.add_insecure_port(address)
    server.start()
    print(f"listening on 127.0.0.1:{port}", flush=True)
    server.wait_for_termination()


if __name__ == "__main__":
    main()

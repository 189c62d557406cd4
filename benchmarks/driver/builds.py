"""What a program costs to build, on our crates and on tonic's."""

import os
import resource
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

ROOT = Path.cwd()
TARGET = ROOT / "target" / "builds"
TOKIO = 'tokio = { version = "1", features = ["macros", "rt-multi-thread"] }'


@dataclass(frozen=True)
class Framework:
    """The files of a program that serves each RPC and calls it. `#` stands for the RPC's number."""

    dependencies: str
    build: str
    method: str
    call: str
    main: str


def ours(name: str) -> str:
    return f'grpc-{name} = {{ path = "{ROOT}/grpc-{name}" }}\n'


FRAMEWORKS = {
    "ours": Framework(
        f"{ours('core')}{ours('server')}{ours('client')}{TOKIO}\n[build-dependencies]\n{ours('codegen')}",
        'grpc_codegen::compile("proto").unwrap()',
        """async fn call#(&self, _: &grpc_server::CallContext, input: In#) -> Result<Out#, grpc_core::Status> {
            Ok(Out# { text: input.text })
        }""",
        "client.call#(In#::default()).await.unwrap();",
        """grpc_core::include_protos!();
        struct Handler;
        impl Wide for Handler { METHODS }
        #[tokio::main]
        async fn main() {
            let server = grpc_server::Server::builder().service(WideServer::new(Handler));
            let server = server.bind("127.0.0.1:0").await.unwrap();
            let client = WideClient::new(grpc_client::Channel::new(server.local_addr()).unwrap());
            tokio::spawn(server.serve());
            CALLS
        }""",
    ),
    # With TLS and gzip, which are among our default features.
    "tonic": Framework(
        f"""tonic = {{ version = "0.14.11", features = ["gzip", "tls-native-roots", "tls-ring"] }}
        tonic-prost = "0.14.11"\nprost = "0.14"\n{TOKIO}
        [build-dependencies]\ntonic-prost-build = "0.14.11"\n""",
        'tonic_prost_build::compile_protos("proto/wide.proto").unwrap()',
        """async fn call#(&self, input: tonic::Request<In#>) -> tonic::Result<tonic::Response<Out#>> {
            Ok(Out# { text: input.into_inner().text }.into())
        }""",
        "client.call#(In#::default()).await.unwrap();",
        """tonic::include_proto!("_");
        struct Handler;
        #[tonic::async_trait]
        impl wide_server::Wide for Handler { METHODS }
        #[tokio::main]
        async fn main() {
            let incoming = tonic::transport::server::TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap();
            let target = format!("http://{}", incoming.local_addr().unwrap());
            let server = tonic::transport::Server::builder().add_service(wide_server::WideServer::new(Handler));
            tokio::spawn(server.serve_with_incoming(incoming));
            let mut client = wide_client::WideClient::connect(target).await.unwrap();
            CALLS
        }""",
    ),
}


def write_program(name: str, rpcs: int, scratch: Path) -> Path:
    def each(template: str) -> str:
        return "\n".join(template.replace("#", str(number)) for number in range(rpcs))

    framework, folder = FRAMEWORKS[name], scratch / name
    messages = each("message In# { string text = 1; int64 n# = 2; } message Out# { string text = 1; }")
    # A function for each call, as in a real program. One function with 200 awaits would swamp the rest.
    calls = each(f"Box::pin(async {{ {framework.call} }}).await;")
    files = {
        "Cargo.toml": f'[package]\nname = "wide"\nedition = "2024"\n[profile.release]\nstrip = true\n'
        f"[dependencies]\n{framework.dependencies}",
        "Cargo.lock": (ROOT / "Cargo.lock").read_text(),
        "build.rs": f"fn main() {{ {framework.build} }}",
        "proto/wide.proto": f'syntax = "proto3"; {messages} service Wide {{ {each("rpc Call#(In#) returns (Out#);")} }}',
        "src/main.rs": framework.main.replace("METHODS", each(framework.method)).replace("CALLS", calls),
    }
    for path, text in files.items():
        (folder / path).parent.mkdir(parents=True, exist_ok=True)
        (folder / path).write_text(text)
    return folder


def cargo(folder: Path, *arguments: str) -> str:
    settings = {**os.environ, "CARGO_TARGET_DIR": str(TARGET / folder.name), "CARGO_INCREMENTAL": "0"}
    settings["PROTOC"] = str(ROOT / "target" / "rivals" / "protoc")
    return subprocess.check_output(["cargo", *arguments, "--quiet"], cwd=folder, env=settings, text=True)


def build(name: str, rpcs: int, profile: str, scratch: Path) -> tuple[float, int]:
    """CPU seconds to build the program, and its size in bytes."""

    def spent() -> float:
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    print(f"  {name}, {rpcs} RPCs, {profile}", flush=True)
    folder, before = write_program(name, rpcs, scratch), spent()
    cargo(folder, "build", f"--profile={profile}")
    seconds, program = spent() - before, TARGET / name / profile.replace("dev", "debug") / "wide"
    subprocess.run([program], check=True, timeout=60)
    return seconds, program.stat().st_size


def costs(name: str, scratch: Path) -> dict[str, float]:
    shutil.rmtree(TARGET / name, ignore_errors=True)
    folder = write_program(name, 1, scratch)
    tree = cargo(folder, "tree", "--edges=normal,build", "--prefix=none", "--format={p}")
    figures: dict[str, float] = {
        "crates that one RPC depends on": len({*tree.replace(" (*)", "").splitlines()}) - 1
    }
    for profile in ("dev", "release"):
        figures[f"first {profile} build, s"] = build(name, 1, profile, scratch)[0]
        (few_seconds, few_bytes), (seconds, size) = (build(name, rpcs, profile, scratch) for rpcs in (1, 200))
        figures[f"each further RPC, {profile} build, ms"] = (seconds - few_seconds) / 199 * 1000
    figures["stripped release binary, KB"] = few_bytes / 1000
    figures["each further RPC, bytes"] = (size - few_bytes) / 199
    return figures

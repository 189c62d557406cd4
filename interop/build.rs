//! Generates the code for gRPC's standard test services.

fn main() -> Result<(), grpc_codegen::Error> {
    grpc_codegen::Config::new().bytes(".").default_unimplemented().compile("../protos/interop")
}

//! Generates the code for the tests' schemas.

fn main() -> Result<(), grpc_codegen::Error> {
    let config = grpc_codegen::Config::new().bytes(".").default_unimplemented();
    config.metadata("test.Tenanted", "crate::Tenancy").compile("../protos/tests")
}

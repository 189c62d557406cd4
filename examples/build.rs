//! Generates the code for the examples' schemas.

fn main() -> Result<(), grpc_codegen::Error> {
    grpc_codegen::compile("../protos/examples")
}

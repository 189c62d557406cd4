//! Generates the code for gRPC's standard test services, and for those that compare formats.

use grpc_codegen::{Config, Error};

fn main() -> Result<(), Error> {
    Config::new().bytes(".").default_unimplemented().json().compile("../protos/interop")?;
    let out_dir = std::env::var("OUT_DIR").expect("Cargo sets it") + "/formats";
    Config::new().json().out_dir(out_dir).compile("../protos/formats")
}

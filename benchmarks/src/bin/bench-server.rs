//! The benchmark server.

fn main() -> Result<(), benchmarks::harness::Failure> {
    benchmarks::serve()
}

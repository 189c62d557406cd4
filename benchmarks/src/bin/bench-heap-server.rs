//! The benchmark server, counting its heap.

use stats_alloc::{INSTRUMENTED_SYSTEM, StatsAlloc};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<std::alloc::System> = &INSTRUMENTED_SYSTEM;

fn main() -> Result<(), benchmarks::harness::Failure> {
    benchmarks::harness::report_heap(ALLOCATOR);
    benchmarks::serve()
}

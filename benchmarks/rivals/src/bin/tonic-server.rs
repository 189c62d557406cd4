fn main() -> Result<(), rivals::harness::Failure> {
    rivals::serve_tonic()
}

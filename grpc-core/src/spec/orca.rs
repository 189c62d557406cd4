//! The ORCA trailer, `endpoint-load-metrics-bin`: a server's report of its load. It travels as metadata.

use std::collections::BTreeMap;

use http::HeaderValue;
use prost::Message;

use super::{InvalidHeader, metadata};

/// The trailer's name.
pub const KEY: &str = "endpoint-load-metrics-bin";

/// The message `xds.data.orca.v3.OrcaLoadReport`. Utilizations are fractions, and zero means unknown.
#[derive(Clone, PartialEq, Message)]
#[non_exhaustive]
pub struct LoadReport {
    /// The share of the CPU in use. It may pass 1.
    #[prost(double, tag = "1")]
    pub cpu_utilization: f64,
    /// The share of the memory in use.
    #[prost(double, tag = "2")]
    pub mem_utilization: f64,
    /// What this call cost, by resource.
    #[prost(btree_map = "string, double", tag = "4")]
    pub request_cost: BTreeMap<String, f64>,
    /// The share in use of other resources.
    #[prost(btree_map = "string, double", tag = "5")]
    pub utilization: BTreeMap<String, f64>,
    /// Calls served each second.
    #[prost(double, tag = "6")]
    pub rps_fractional: f64,
    /// Calls failed each second.
    #[prost(double, tag = "7")]
    pub eps: f64,
    /// Any other figures.
    #[prost(btree_map = "string, double", tag = "8")]
    pub named_metrics: BTreeMap<String, f64>,
    /// The load as the application defines it.
    #[prost(double, tag = "9")]
    pub application_utilization: f64,
}

/// The trailer's value.
pub fn build(report: &LoadReport) -> HeaderValue {
    metadata::build_binary(&report.encode_to_vec())
}

/// Reads the trailer's value.
pub fn parse(value: &[u8]) -> Result<LoadReport, InvalidHeader> {
    metadata::parse_message(KEY, value)
}

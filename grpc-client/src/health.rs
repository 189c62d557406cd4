//! Client-side health checking (gRFC A17): a `Watch` on each connection says whether it may take calls.

use std::sync::{Arc, Mutex};

use grpc_core::health::{HealthCheckRequest, ServingStatus, Watch};
use grpc_core::http::uri::Authority;
use grpc_core::{Code, Status};

use crate::channel::Shared;
use crate::config::CallConfig;
use crate::connect::{HealthCheck, Pool, Settings, Verdict};
use crate::{Backoff, Channel};

/// The watch carries the channel's headers and credentials, since a server may demand them of every call.
pub(crate) fn check(service: String, authority: Authority, secure: bool, calls: &CallConfig) -> HealthCheck {
    let (metadata, credentials) = (calls.metadata.clone(), calls.credentials.clone());
    Box::new(move |opener, report| {
        let calls = CallConfig {
            metadata: metadata.clone(),
            credentials: credentials.clone(),
            ..CallConfig::default()
        };
        let (pool, authority) = (Pool::new(Settings::direct(opener)), authority.clone());
        let channel =
            Channel(Arc::new(Shared { pool, authority, secure, calls, server_accepts: Mutex::new(None) }));
        Box::pin(watch(channel, service.clone(), report))
    })
}

async fn watch(channel: Channel, service: String, report: Box<dyn Fn(Verdict) + Send + Sync>) {
    let mut failures = 0;
    loop {
        let watching = async {
            let mut statuses = channel.server_streaming(Watch, HealthCheckRequest::new(&service)).await?;
            while let Some(response) = statuses.recv().await? {
                failures = 0;
                report(match response.status() {
                    ServingStatus::Serving => Verdict::Healthy,
                    other => Verdict::Unhealthy(format!("it reports {service:?} as {}", other.as_str_name())),
                });
            }
            Ok::<_, Status>(())
        };
        match watching.await {
            Err(status) if status.code() == Code::Unimplemented => {
                tracing::error!(
                    "health checking is on, but a backend has no health service; it counts as healthy"
                );
                return report(Verdict::Healthy);
            }
            Err(status) => report(Verdict::Unhealthy(format!("its health check failed: {status}"))),
            Ok(()) => report(Verdict::Unhealthy("its health check ended".to_owned())),
        }
        // The gRFC lets a watch that had an answer start again at once, which a server could make a hot loop.
        failures += 1;
        tokio::time::sleep(Backoff::new().delay(failures, fastrand::f64())).await;
    }
}

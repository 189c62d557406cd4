//! What the sibling crates need to build their `rustls` configurations.

use std::sync::{Arc, LazyLock};

use rustls::RootCertStore;
use rustls::crypto::CryptoProvider;
use rustls::sign::SingleCertAndKey;

use super::{Identity, Roots};

/// The protocol that both sides must agree on.
pub const ALPN: &[u8] = b"h2";

/// Always named: `rustls` panics when asked to choose between two providers that are compiled in.
#[allow(
    deprecated,
    reason = "ring has no post-quantum key exchange, but builds in seconds with only a C compiler"
)]
pub fn provider() -> Arc<CryptoProvider> {
    static RING: LazyLock<Arc<CryptoProvider>> =
        LazyLock::new(|| Arc::new(rustls::crypto::ring::default_provider()));
    RING.clone()
}

/// Shows `identity` in every handshake.
pub fn resolver(identity: &Identity) -> Arc<SingleCertAndKey> {
    Arc::new(identity.0.clone().into())
}

/// The roots as `rustls` takes them.
pub fn root_store(roots: &Roots) -> RootCertStore {
    roots.0.clone()
}

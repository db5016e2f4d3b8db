//! The cryptography behind every TLS connection.

use rustls::crypto::CryptoProvider;

/// `ring` builds with only a C compiler. rustls deprecates it for lacking post-quantum key exchange.
#[allow(deprecated)]
pub fn provider() -> CryptoProvider {
    rustls::crypto::ring::default_provider()
}

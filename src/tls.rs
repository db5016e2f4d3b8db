//! The cryptography behind every TLS connection.

use rustls::crypto::CryptoProvider;

/// `ring` builds with only a C compiler. rustls deprecates it for lacking post-quantum key exchange.
#[allow(deprecated)]
pub fn provider() -> CryptoProvider {
    rustls::crypto::ring::default_provider()
}

/// Bytes that nobody can guess.
pub fn random<const N: usize>() -> std::io::Result<[u8; N]> {
    let mut bytes = [0; N];
    let filled = ring::rand::SecureRandom::fill(&ring::rand::SystemRandom::new(), &mut bytes);
    filled.map(|()| bytes).map_err(|_| std::io::Error::other("the system has no randomness"))
}

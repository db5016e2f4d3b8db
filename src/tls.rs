//! The cryptography behind every TLS connection.

use std::{io, path::Path, sync::LazyLock};

use rustls::{
    crypto::CryptoProvider,
    pki_types::{CertificateDer, pem::PemObject},
};

/// `ring` builds with only a C compiler. rustls deprecates it for lacking post-quantum key exchange.
#[allow(deprecated)]
pub fn provider() -> CryptoProvider {
    rustls::crypto::ring::default_provider()
}

/// Bytes that nobody can guess.
pub fn random<const N: usize>() -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    let filled = ring::rand::SecureRandom::fill(&ring::rand::SystemRandom::new(), &mut bytes);
    filled.map(|()| bytes).map_err(|_| io::Error::other("the system has no randomness"))
}

/// Trusts the authorities in `ca_file`; or else the system's, which are read only if `needed`.
pub fn client_config(ca_file: Option<&Path>, needed: bool) -> io::Result<rustls::ClientConfig> {
    let builder = rustls::ClientConfig::builder_with_provider(provider().into());
    let builder = builder.with_safe_default_protocol_versions().map_err(io::Error::other)?;
    Ok(builder.with_root_certificates(roots(ca_file, needed)?).with_no_client_auth())
}

fn roots(ca_file: Option<&Path>, needed: bool) -> io::Result<rustls::RootCertStore> {
    static SYSTEM: LazyLock<Vec<CertificateDer<'static>>> =
        LazyLock::new(|| rustls_native_certs::load_native_certs().certs);
    let mut roots = rustls::RootCertStore::empty();
    if let Some(file) = ca_file {
        let pem = crate::text::read(file)?;
        if roots.add_parsable_certificates(CertificateDer::pem_slice_iter(pem.as_bytes()).flatten()).0 == 0 {
            return Err(io::Error::other("expected certificates in PEM"));
        }
    } else if needed && roots.add_parsable_certificates(SYSTEM.iter().cloned()).0 == 0 {
        return Err(io::Error::other("this system has no trusted certificates; name a file of them"));
    }
    Ok(roots)
}

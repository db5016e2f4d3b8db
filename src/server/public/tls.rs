//! The certificates that clients are shown, chosen by SNI and replaceable while running.

use std::{io, sync::Arc};

use arc_swap::ArcSwap;
use rustls::{
    pki_types::ServerName,
    server::{ClientHello, ResolvesServerCert},
    sign::CertifiedKey,
};
use tokio_rustls::TlsAcceptor;

use crate::{
    config::{CertificateFiles, ConfigError},
    peer::Credential,
};

#[derive(Debug)]
pub struct Certificates(ArcSwap<Vec<Arc<CertifiedKey>>>);

impl Certificates {
    pub fn load(files: &[CertificateFiles]) -> Result<Self, ConfigError> {
        let load = |files: &CertificateFiles| {
            let (chain, key) = Credential::read_pair(&files.cert_file, &files.key_file)?;
            let unusable = |error| {
                io::Error::other(format!(
                    "{} does not go with {}: {error}",
                    files.key_file.display(),
                    files.cert_file.display()
                ))
            };
            CertifiedKey::from_der(chain, key, &crate::tls::provider()).map(Arc::new).map_err(unusable)
        };
        let keys: io::Result<Vec<_>> = files.iter().map(load).collect();
        Ok(Self(ArcSwap::from_pointee(keys.map_err(|error| ConfigError::at("http.certificates", error))?)))
    }

    /// Connections that are open keep what they have.
    pub fn replace(&self, newer: Self) {
        self.0.store(newer.0.into_inner());
    }

    pub(super) fn acceptor(self: Arc<Self>) -> io::Result<TlsAcceptor> {
        let mut config = rustls::ServerConfig::builder_with_provider(crate::tls::provider().into())
            .with_safe_default_protocol_versions()
            .map_err(io::Error::other)?
            .with_no_client_auth()
            .with_cert_resolver(self);
        config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        Ok(Arc::new(config).into())
    }
}

/// The first certificate that is valid for the name; failing that, the first of all.
impl ResolvesServerCert for Certificates {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let keys = self.0.load();
        let name = hello.server_name().and_then(|name| ServerName::try_from(name).ok());
        let is_for = |key: &CertifiedKey, name| {
            let certificate = key.cert.first().and_then(|own| webpki::EndEntityCert::try_from(own).ok());
            certificate.is_some_and(|certificate| certificate.verify_is_valid_for_subject_name(name).is_ok())
        };
        name.as_ref().and_then(|name| keys.iter().find(|key| is_for(key, name))).or(keys.first()).cloned()
    }
}

//! The cryptography behind every TLS connection.

use std::{
    io,
    path::Path,
    sync::{Arc, LazyLock},
};

use rustls::{
    CertificateError, DigitallySignedStruct, Error, SignatureScheme,
    client::{
        WebPkiServerVerifier,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    },
    crypto::CryptoProvider,
    pki_types::{CertificateDer, ServerName, UnixTime, pem::PemObject},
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

/// Trusts the certificates in `ca_file`; or else the system's, which are read only if `needed`.
pub fn client_config(ca_file: Option<&Path>, needed: bool) -> io::Result<rustls::ClientConfig> {
    static SYSTEM: LazyLock<Vec<CertificateDer<'static>>> =
        LazyLock::new(|| rustls_native_certs::load_native_certs().certs);
    let builder = rustls::ClientConfig::builder_with_provider(provider().into());
    let (builder, mut roots) =
        (builder.with_safe_default_protocol_versions().map_err(io::Error::other)?, rustls::RootCertStore::empty());
    let Some(file) = ca_file else {
        if needed && roots.add_parsable_certificates(SYSTEM.iter().cloned()).0 == 0 {
            return Err(io::Error::other("this system has no trusted certificates; name a file of them"));
        }
        return Ok(builder.with_root_certificates(roots).with_no_client_auth());
    };
    let named: Vec<_> = CertificateDer::pem_slice_iter(crate::text::read(file)?.as_bytes()).flatten().collect();
    roots.add_parsable_certificates(named.iter().cloned());
    let by_authority = WebPkiServerVerifier::builder_with_provider(roots.into(), provider().into()).build();
    let by_authority = by_authority.map_err(|_| io::Error::other("expected certificates in PEM"))?;
    Ok(builder
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(NamedTrust { by_authority, named }))
        .with_no_client_auth())
}

/// Also takes a server's own certificate, if the operator has named that very one.
#[derive(Debug)]
struct NamedTrust {
    by_authority: Arc<WebPkiServerVerifier>,
    named: Vec<CertificateDer<'static>>,
}

impl ServerCertVerifier for NamedTrust {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        // `openssl req -x509` marks its certificate as an authority. The dates are checked before that and the issuer.
        let is_about_issuer = |error: &CertificateError| match error {
            CertificateError::Other(other) => other.0.downcast_ref() == Some(&webpki::Error::CaUsedAsEndEntity),
            error => *error == CertificateError::UnknownIssuer,
        };
        match self.by_authority.verify_server_cert(own, intermediates, name, ocsp, now) {
            Err(Error::InvalidCertificate(error))
                if is_about_issuer(&error) && self.named.iter().any(|named| named == own) =>
            {
                rustls::client::verify_server_name(&own.try_into()?, name).map(|()| ServerCertVerified::assertion())
            }
            verdict => verdict,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.by_authority.verify_tls12_signature(message, own, signed)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.by_authority.verify_tls13_signature(message, own, signed)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.by_authority.supported_verify_schemes()
    }
}

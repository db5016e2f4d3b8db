//! Mutual TLS: the other side must chain to the cluster's authority and pass the whitelist.
//!
//! Names in certificates are ignored, since pods change name and address and the key is the identity.

use std::{io, sync::Arc};

use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, SignatureScheme,
    client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    crypto::WebPkiSupportedAlgorithms,
    pki_types::{CertificateDer, ServerName, TrustAnchor, UnixTime},
    server::danger::{ClientCertVerified, ClientCertVerifier},
};
use webpki::KeyUsage;

use super::{Credential, PeerKey, Protocol};
use crate::tls;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// Its certificate is good for a server too.
    Peer,
    /// Its certificate is good for a client only. It may GET and nothing else.
    Reader,
}

pub fn algorithms() -> WebPkiSupportedAlgorithms {
    tls::provider().signature_verification_algorithms
}

#[derive(Debug)]
pub struct Trust {
    anchors: Vec<TrustAnchor<'static>>,
    /// Empty admits every key.
    whitelist: Vec<PeerKey>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Trust {
    pub fn new(credential: &Credential, whitelist: Vec<PeerKey>) -> io::Result<Arc<Self>> {
        let anchor = |authority| webpki::anchor_from_trusted_cert(authority).map(|anchor| anchor.to_owned());
        let anchors = credential.authorities.iter().map(anchor).collect::<Result<_, _>>().map_err(io::Error::other)?;
        Ok(Arc::new(Self { anchors, whitelist, algorithms: algorithms() }))
    }

    pub fn role(&self, own: &CertificateDer<'_>, intermediates: &[CertificateDer<'_>]) -> Role {
        match self.chains(own, intermediates, UnixTime::now(), KeyUsage::server_auth()) {
            Ok(()) => Role::Peer,
            Err(_) => Role::Reader,
        }
    }

    pub fn client_config(self: &Arc<Self>, credential: &Credential) -> Result<rustls::ClientConfig, Error> {
        let mut config = rustls::ClientConfig::builder_with_provider(provider().into())
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .dangerous()
            .with_custom_certificate_verifier(self.clone())
            .with_client_auth_cert(credential.chain.clone(), credential.private_key.clone_key())?;
        config.alpn_protocols = Protocol::ALL.map(|protocol| protocol.alpn().to_vec()).into();
        // Every peer goes by one server name, so sessions could not be told apart.
        config.resumption = rustls::client::Resumption::disabled();
        Ok(config)
    }

    pub fn server_config(self: &Arc<Self>, credential: &Credential) -> Result<rustls::ServerConfig, Error> {
        let mut config = rustls::ServerConfig::builder_with_provider(provider().into())
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .with_client_cert_verifier(self.clone())
            .with_single_cert(credential.chain.clone(), credential.private_key.clone_key())?;
        config.alpn_protocols = Protocol::ALL.map(|protocol| protocol.alpn().to_vec()).into();
        config.send_tls13_tickets = 0;
        Ok(config)
    }

    fn admit(
        &self,
        own: &CertificateDer<'_>,
        rest: &[CertificateDer<'_>],
        now: UnixTime,
        usage: KeyUsage,
    ) -> Result<(), Error> {
        self.chains(own, rest, now, usage).map_err(|error| match error {
            webpki::Error::CertExpired { .. } => CertificateError::Expired,
            webpki::Error::RequiredEkuNotFoundContext(_) => CertificateError::InvalidPurpose,
            _ => CertificateError::UnknownIssuer,
        })?;
        let listed =
            self.whitelist.is_empty() || PeerKey::of_certificate(own).is_ok_and(|key| self.whitelist.contains(&key));
        if listed { Ok(()) } else { Err(Error::General("the key is not on the whitelist".into())) }
    }

    fn chains<'a>(
        &self,
        own: &'a CertificateDer<'a>,
        rest: &'a [CertificateDer<'a>],
        now: UnixTime,
        usage: KeyUsage,
    ) -> Result<(), webpki::Error> {
        let verify = |der| {
            let certificate = webpki::EndEntityCert::try_from(der)?;
            certificate.verify_for_usage(self.algorithms.all, &self.anchors, rest, now, usage, None, None).map(drop)
        };
        // While a secret is rotated, a second certificate vouches for the same key under the other one.
        let twin = rest.first().filter(|twin| PeerKey::of_certificate(twin) == PeerKey::of_certificate(own));
        verify(own).or_else(|error| twin.and_then(|twin| verify(twin).ok()).ok_or(error))
    }
}

/// AES-128 comes first: it has ten rounds in place of fourteen, and is as strong as the key exchange.
fn provider() -> rustls::crypto::CryptoProvider {
    let mut provider = tls::provider();
    provider.cipher_suites.sort_by_key(|suite| suite.suite() != rustls::CipherSuite::TLS13_AES_128_GCM_SHA256);
    provider
}

/// The methods that both verifier traits share.
macro_rules! verify_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Err(rustls::PeerIncompatible::Tls13RequiredForQuic.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            rustls::crypto::verify_tls13_signature(message, certificate, signature, &self.algorithms)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.algorithms.supported_schemes()
        }
    };
}

impl ServerCertVerifier for Trust {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.admit(own, intermediates, now, KeyUsage::server_auth()).map(|()| ServerCertVerified::assertion())
    }

    verify_signatures!();
}

impl ClientCertVerifier for Trust {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        own: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.admit(own, intermediates, now, KeyUsage::client_auth()).map(|()| ClientCertVerified::assertion())
    }

    verify_signatures!();
}

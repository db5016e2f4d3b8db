//! A certificate authority of the operator's own.

use std::{fs, net::TcpStream, path::Path, sync::Arc};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use rustls::{
    ClientConnection, StreamOwned,
    pki_types::{CertificateDer, PrivateKeyDer},
};

pub struct Authority(CertifiedIssuer<'static, KeyPair>);

pub struct Issued {
    pub certificate: rcgen::Certificate,
    pub key: KeyPair,
}

#[allow(deprecated)]
fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}

impl Authority {
    pub fn new() -> Self {
        let mut params = CertificateParams::default();
        params.distinguished_name.push(rcgen::DnType::CommonName, "Test authority");
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    pub fn pem(&self) -> String {
        self.0.pem()
    }

    pub fn issue(&self, name: &str) -> Issued {
        self.issue_for(name, Vec::new())
    }

    pub fn issue_for(&self, name: &str, uses: Vec<rcgen::ExtendedKeyUsagePurpose>) -> Issued {
        let (key, mut params) = (KeyPair::generate().unwrap(), CertificateParams::new([name.to_owned()]).unwrap());
        params.extended_key_usages = uses;
        Issued { certificate: params.signed_by(&key, &self.0).unwrap(), key }
    }

    /// A TLS client of `name` on `socket`.
    pub fn connect(&self, name: &str, socket: TcpStream) -> StreamOwned<ClientConnection, TcpStream> {
        let session = ClientConnection::new(Arc::new(self.client_config(None)), name.to_owned().try_into().unwrap());
        StreamOwned::new(session.unwrap(), socket)
    }

    pub fn client_config(&self, identity: Option<&Issued>) -> rustls::ClientConfig {
        let mut roots = rustls::RootCertStore::empty();
        roots.add(self.0.der().clone()).unwrap();
        let builder = rustls::ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(roots);
        match identity.map(Issued::der) {
            Some((chain, key)) => builder.with_client_auth_cert(chain, key).unwrap(),
            None => builder.with_no_client_auth(),
        }
    }
}

impl Issued {
    /// Marked as an authority, as `openssl req -x509` makes it.
    pub fn by_itself(name: &str, until_year: i32) -> Self {
        let (key, mut params) = (KeyPair::generate().unwrap(), CertificateParams::new([name.to_owned()]).unwrap());
        (params.is_ca, params.not_after) =
            (IsCa::Ca(BasicConstraints::Unconstrained), rcgen::date_time_ymd(until_year, 1, 1));
        Self { certificate: params.self_signed(&key).unwrap(), key }
    }

    /// Writes `stem.crt` and `stem.key`.
    pub fn write(&self, stem: &Path) {
        fs::write(stem.with_extension("crt"), self.certificate.pem()).unwrap();
        fs::write(stem.with_extension("key"), self.key.serialize_pem()).unwrap();
    }

    pub fn server_config(&self) -> Arc<rustls::ServerConfig> {
        let (chain, key) = self.der();
        let builder =
            rustls::ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions().unwrap();
        builder.with_no_client_auth().with_single_cert(chain, key).unwrap().into()
    }

    fn der(&self) -> (Vec<CertificateDer<'static>>, PrivateKeyDer<'static>) {
        (vec![self.certificate.der().clone()], self.key.serialize_der().try_into().unwrap())
    }
}

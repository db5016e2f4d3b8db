//! A node's key and certificate, and the authority that a cluster secret stands for.

use std::{io, num::NonZero, path::Path};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, ExtendedKeyUsagePurpose, IsCa, KeyPair};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, PrivatePkcs8KeyDer, SubjectPublicKeyInfoDer, pem::PemObject};
use sha1::{Digest, Sha1};

use super::{PeerKey, Role};

/// Anyone who dials a node sees a signature by the authority, and can test guesses against it.
const SECRET_ROUNDS: NonZero<u32> = NonZero::new(100_000).unwrap();
const SECRET_SALT: &[u8] = b"ringside cluster authority 1";

/// PKCS #8 for an Ed25519 key, up to its 32-byte seed (RFC 8410).
const ED25519_PKCS8_PREFIX: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";

impl PeerKey {
    pub fn of_public_key(spki: &[u8]) -> Self {
        Self(Sha1::digest(spki).into())
    }

    pub fn of_certificate(certificate: &CertificateDer<'_>) -> Result<Self, webpki::Error> {
        Ok(Self::of_public_key(&webpki::EndEntityCert::try_from(certificate)?.subject_public_key_info()))
    }
}

/// What one side of a connection shows, and whom it trusts.
pub struct Credential {
    pub key: PeerKey,
    pub(super) chain: Vec<CertificateDer<'static>>,
    pub(super) private_key: PrivateKeyDer<'static>,
    pub(super) authorities: Vec<CertificateDer<'static>>,
}

impl Credential {
    pub fn generate_private_key() -> io::Result<String> {
        // From a seed, because `ring` would write a form of PKCS #8 that OpenSSL cannot read.
        key_from_seed(crate::tls::random()?).map(|pair| pair.serialize_pem()).map_err(io::Error::other)
    }

    /// The peer key of a private key in PEM, if it is one.
    pub fn key_of(private_key: &str) -> Option<PeerKey> {
        let pair = KeyPair::from_pem(private_key).ok()?;
        Some(PeerKey::of_public_key(&rcgen::PublicKeyData::subject_public_key_info(&pair)))
    }

    /// A PEM bundle of `private_key`, its certificate under `secret`, and that authority's.
    pub fn issue(secret: &str, private_key: &str, role: Role) -> io::Result<String> {
        let issue = || {
            let authority = authority(secret)?;
            let mut params = CertificateParams::new(["ringside".to_owned()])?;
            params.extended_key_usages = match role {
                Role::Peer => vec![ExtendedKeyUsagePurpose::ClientAuth, ExtendedKeyUsagePurpose::ServerAuth],
                Role::Reader => vec![ExtendedKeyUsagePurpose::ClientAuth],
            };
            let certificate = params.signed_by(&KeyPair::from_pem(private_key)?, &authority)?;
            Ok(format!("{}\n{}{}", private_key.trim(), certificate.pem(), authority.pem()))
        };
        issue().map_err(io::Error::other::<rcgen::Error>)
    }

    /// This key's credential under another authority as well: it trusts both, and shows both certificates.
    pub fn with(mut self, other: Self) -> Self {
        self.chain.extend(other.chain);
        self.authorities.extend(other.authorities);
        self
    }

    /// Reads a private key, its certificate chain and, last, the authority's certificate.
    pub fn from_bundle(pem: &str) -> io::Result<Self> {
        let mut chain = certificates(pem)?;
        let authorities = chain.split_off(chain.len() - 1);
        Self::new(chain, private_key(pem)?, authorities)
    }

    pub fn from_files(ca_file: &Path, cert_file: &Path, key_file: &Path) -> io::Result<Self> {
        let (chain, key) = Self::read_pair(cert_file, key_file)?;
        Self::new(chain, key, read_pem(ca_file, certificates)?)
    }

    /// Reads a certificate chain and its key. Errors name the file.
    pub fn read_pair(
        cert_file: &Path,
        key_file: &Path,
    ) -> io::Result<(Vec<CertificateDer<'static>>, PrivateKeyDer<'static>)> {
        Ok((read_pem(cert_file, certificates)?, read_pem(key_file, private_key)?))
    }

    fn new(
        chain: Vec<CertificateDer<'static>>,
        private_key: PrivateKeyDer<'static>,
        authorities: Vec<CertificateDer<'static>>,
    ) -> io::Result<Self> {
        let own = chain.first().ok_or_else(|| io::Error::other("expected a certificate and then its authority's"))?;
        let key =
            PeerKey::of_certificate(own).map_err(|error| io::Error::other(format!("unusable certificate: {error}")))?;
        Ok(Self { key, chain, private_key, authorities })
    }

    /// This credential's public key and its signature over `statement`.
    pub fn prove(&self, statement: &[u8]) -> io::Result<(Vec<u8>, Vec<u8>)> {
        let unusable = || io::Error::other("this kind of key cannot sign");
        let key = rustls::crypto::ring::sign::any_supported_type(&self.private_key).map_err(io::Error::other)?;
        let signer = key.choose_scheme(&super::trust::algorithms().supported_schemes()).ok_or_else(unusable)?;
        Ok((key.public_key().ok_or_else(unusable)?.to_vec(), signer.sign(statement).map_err(io::Error::other)?))
    }

    /// A secret of this key's own that is the same after every restart.
    pub(super) fn derive(&self, purpose: &str) -> [u8; 32] {
        blake3::derive_key(purpose, self.private_key.secret_der())
    }
}

/// Checks what [`Credential::prove`] made.
pub fn key_is_proven(key: PeerKey, public_key: &[u8], statement: &[u8], signature: &[u8]) -> bool {
    let spki = SubjectPublicKeyInfoDer::from(public_key);
    PeerKey::of_public_key(public_key) == key
        && webpki::RawPublicKeyEntity::try_from(&spki).is_ok_and(|signer| {
            let mut algorithms = super::trust::algorithms().all.iter();
            algorithms.any(|&algorithm| signer.verify_signature(algorithm, statement, signature).is_ok())
        })
}

fn authority(secret: &str) -> Result<CertifiedIssuer<'static, KeyPair>, rcgen::Error> {
    let mut seed = [0; 32];
    ring::pbkdf2::derive(ring::pbkdf2::PBKDF2_HMAC_SHA256, SECRET_ROUNDS, SECRET_SALT, secret.as_bytes(), &mut seed);
    let mut params = CertificateParams::default();
    params.distinguished_name.push(DnType::CommonName, "Ringside cluster");
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    CertifiedIssuer::self_signed(params, key_from_seed(seed)?)
}

fn key_from_seed(seed: [u8; 32]) -> Result<KeyPair, rcgen::Error> {
    let pkcs8 = PrivatePkcs8KeyDer::from([ED25519_PKCS8_PREFIX, &seed].concat());
    KeyPair::from_pkcs8_der_and_sign_algo(&pkcs8, &rcgen::PKCS_ED25519)
}

fn read_pem<T>(file: &Path, parse: fn(&str) -> io::Result<T>) -> io::Result<T> {
    let parsed = crate::text::read(file).and_then(|pem| parse(&pem));
    parsed.map_err(|error| io::Error::other(format!("{}: {error}", file.display())))
}

fn certificates(pem: &str) -> io::Result<Vec<CertificateDer<'static>>> {
    let all: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem.as_bytes()).collect();
    all.ok().filter(|all| !all.is_empty()).ok_or_else(|| io::Error::other("expected certificates in PEM"))
}

fn private_key(pem: &str) -> io::Result<PrivateKeyDer<'static>> {
    PrivateKeyDer::from_pem_slice(pem.as_bytes()).map_err(|_| io::Error::other("expected a private key in PEM"))
}

//! Public keys, from the kinds of PEM file that people have them in.

use rustls::pki_types::CertificateDer;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyType {
    Rsa,
    P256,
    P384,
    Ed25519,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PublicKey {
    pub key_type: KeyType,
    /// PKCS #1 for RSA, and the point for a curve.
    pub bytes: Vec<u8>,
}

/// The DER of an RSA key of 2,048 bits is at least this long.
const MIN_RSA_LEN: usize = 260;

impl PublicKey {
    pub(super) fn all_in(text: &str) -> Result<Vec<Self>, String> {
        let blocks = pem::parse_many(text).ok().filter(|blocks| !blocks.is_empty());
        let blocks = blocks.ok_or("expected a public key or a certificate in PEM")?;
        blocks.iter().map(Self::of_block).collect()
    }

    pub(super) fn is_for_cloudfront(&self) -> bool {
        matches!(self.key_type, KeyType::Rsa | KeyType::P256)
    }

    fn of_block(block: &pem::Pem) -> Result<Self, String> {
        let key = match block.tag() {
            "PUBLIC KEY" => Self::of_key_info(block.contents()),
            "RSA PUBLIC KEY" => Some(Self { key_type: KeyType::Rsa, bytes: block.contents().into() }),
            "CERTIFICATE" => webpki::EndEntityCert::try_from(&CertificateDer::from(block.contents()))
                .ok()
                .and_then(|certificate| Self::of_key_info(&certificate.subject_public_key_info())),
            other => return Err(format!("expected a public key, found {other:?}; `openssl pkey -pubout` makes one")),
        };
        key.filter(|key| key.key_type != KeyType::Rsa || key.bytes.len() >= MIN_RSA_LEN)
            .ok_or_else(|| "expected an RSA key of at least 2,048 bits, or a P-256, P-384 or Ed25519 key".into())
    }

    /// Reads a `SubjectPublicKeyInfo` (RFC 5280, section 4.1).
    fn of_key_info(der: &[u8]) -> Option<Self> {
        let parsed = yasna::parse_der(der, |info| {
            info.read_sequence(|info| {
                let names = info.next().collect_sequence_of(|name| name.read_der())?;
                Ok((names, info.next().read_bitvec_bytes()?.0))
            })
        });
        let (names, bytes) = parsed.ok()?;
        // A curve is named after its algorithm, and RSA has a NULL there.
        let name = names.iter().rev().find_map(|name| yasna::parse_der(name, |name| name.read_oid()).ok())?;
        let key_type = match name.components()[..] {
            [1, 2, 840, 113549, 1, 1, 1] => KeyType::Rsa,
            [1, 2, 840, 10045, 3, 1, 7] => KeyType::P256,
            [1, 3, 132, 0, 34] => KeyType::P384,
            [1, 3, 101, 112] => KeyType::Ed25519,
            _ => return None,
        };
        Some(Self { key_type, bytes })
    }
}

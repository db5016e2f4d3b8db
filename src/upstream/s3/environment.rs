//! Gives the signer and the credential chain this node's own files, HTTP client and hashes.

use std::{fmt, io, sync::Arc, time::Duration};

use bytes::Bytes;
use reqsign_core::{Context, Error, FileRead, HttpSend, OsEnv, Result, crypto::CryptoProvider};
use ring::{digest, hmac};

use crate::{
    config::CommonSettings,
    task,
    upstream::{Client, Tcp, Upload},
};

const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REPLY: usize = 1 << 20;

pub fn context(site: &CommonSettings) -> io::Result<Context> {
    // The token service is AWS's own, whichever authority vouches for the bucket.
    let settings = CommonSettings { connect_timeout: site.connect_timeout, ..CommonSettings::default() };
    let client = Client::over(Arc::new(Tcp::for_untrusted(&settings, true)?), &settings);
    Ok(Context::new().with_env(OsEnv).with_file_read(Files).with_http_send(Http(client)).with_crypto(Ring))
}

#[derive(Debug)]
struct Files;

impl FileRead for Files {
    async fn file_read(&self, path: &str) -> Result<Vec<u8>> {
        let path = path.to_owned();
        task::blocking(move || std::fs::read(path)).await.map_err(|error| Error::unexpected(error.to_string()))
    }
}

struct Http(Client);

impl fmt::Debug for Http {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Http")
    }
}

impl HttpSend for Http {
    async fn http_send(&self, request: http::Request<Bytes>) -> Result<http::Response<Bytes>> {
        let (head, body) = request.into_parts();
        let (url, headers) = (head.uri.to_string(), head.headers.iter().collect());
        let upload = (head.method != http::Method::GET).then(|| Upload::whole(body));
        let call = self.0.call(head.method.as_str(), &url, &headers, upload, MAX_REPLY, TIMEOUT);
        let (status, _, body) = call.await.map_err(Error::unexpected)?;
        http::Response::builder().status(status).body(body).map_err(|error| Error::unexpected(error.to_string()))
    }
}

#[derive(Debug)]
struct Ring;

impl CryptoProvider for Ring {
    fn sha1(&self, input: &[u8]) -> Result<[u8; 20]> {
        array(digest::digest(&digest::SHA1_FOR_LEGACY_USE_ONLY, input))
    }

    fn sha256(&self, input: &[u8]) -> Result<[u8; 32]> {
        array(digest::digest(&digest::SHA256, input))
    }

    fn hmac_sha1(&self, key: &[u8], input: &[u8]) -> Result<[u8; 20]> {
        array(hmac::sign(&hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, key), input))
    }

    fn hmac_sha256(&self, key: &[u8], input: &[u8]) -> Result<[u8; 32]> {
        array(hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), input))
    }
}

fn array<const N: usize>(hash: impl AsRef<[u8]>) -> Result<[u8; N]> {
    hash.as_ref().try_into().map_err(|_| Error::unexpected("a hash of the wrong length"))
}

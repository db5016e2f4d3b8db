//! A certificate for loopback, and a check of what is served under it.

use std::{fs, net::SocketAddr, path::PathBuf, process::Command};

use tempfile::TempDir;

use crate::{
    fetch::Fetch,
    support::{
        Result,
        process::{find_program, scratch},
    },
};

/// TLS 1.3's, and the first choice of OpenSSL, which curl, wrk and h2load all use. Both servers follow the client.
pub const CIPHER: &str = "TLS_AES_256_GCM_SHA384";

pub struct Certificate {
    pub cert_file: PathBuf,
    pub key_file: PathBuf,
    _directory: TempDir,
}

impl Certificate {
    pub fn generate() -> Result<Self> {
        let (directory, made) = (scratch()?, rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()])?);
        let (cert_file, key_file) = (directory.path().join("cert.pem"), directory.path().join("key.pem"));
        fs::write(&cert_file, made.cert.pem())?;
        fs::write(&key_file, made.signing_key.serialize_pem())?;
        Ok(Self { cert_file, key_file, _directory: directory })
    }

    /// Checks the bytes, the cipher and the version of HTTP, which is `1.1` or `2`.
    pub fn check(&self, server: SocketAddr, version: &str, fetch: &Fetch) -> Result {
        let mut command = Command::new(find_program("curl", "curl")?);
        command.args(["--disable", "--silent", "--verbose", "--noproxy", "*", "--max-time", "60"]);
        command.arg(format!("--http{version}")).arg("--cacert").arg(&self.cert_file);
        command.args(fetch.range_field().iter().flat_map(|field| ["--header", field]));
        let output = command.arg(format!("https://{server}{}", fetch.path)).output()?;
        let log = String::from_utf8_lossy(&output.stderr);
        if output.stdout == fetch.expected() && log.contains(CIPHER) && log.contains(&format!("< HTTP/{version} 2")) {
            Ok(())
        } else {
            Err(format!("wrong bytes for {fetch:?}, or not HTTP/{version} with {CIPHER}:\n{log}").into())
        }
    }
}

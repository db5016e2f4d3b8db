//! A real MinIO on loopback, and `boto3` to talk to it.

use std::process::{Child, Command, Stdio};

use crate::{run, support::*};

pub const ACCESS_KEY: &str = "ringside-test";
pub const SECRET_KEY: &str = "a-secret-for-this-test";

pub struct Minio {
    process: Child,
    port: u16,
    region: &'static str,
    _data: tempfile::TempDir,
}

impl Minio {
    /// With a private bucket named `media`.
    pub fn start() -> Self {
        Self::in_region("us-east-1")
    }

    pub fn in_region(region: &'static str) -> Self {
        let (data, port) = (tempfile::tempdir().unwrap(), free_port());
        let process = Command::new("minio")
            .args(["server", "--quiet", "--address", &format!("127.0.0.1:{port}"), "--certs-dir"])
            .args([data.path().join("certs"), data.path().join("buckets")])
            .envs([("MINIO_ROOT_USER", ACCESS_KEY), ("MINIO_ROOT_PASSWORD", SECRET_KEY)])
            .envs([("MINIO_UPDATE", "off"), ("MINIO_BROWSER", "off"), ("MINIO_CI_CD", "on"), ("MINIO_REGION", region)])
            .stdout(Stdio::null())
            .spawn();
        let minio = Self { process: process.expect("minio is needed"), port, region, _data: data };
        eventually("MinIO listens", || connect(([127, 0, 0, 1], port).into()).is_ok());
        minio.python("s3.create_bucket(Bucket='media')");
        minio
    }

    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    /// Runs a script in which `s3` is the bucket's owner and `anonymous(url)` makes a client with no keys.
    #[track_caller]
    pub fn python(&self, script: &str) -> String {
        let (url, region) = (self.url(), self.region);
        let prelude = format!(
            "import os
os.environ['AWS_EC2_METADATA_DISABLED'] = 'true'
import boto3, botocore
def client(url, **more):
    config = botocore.config.Config(proxies={{}}, s3={{'addressing_style': 'path'}}, **more)
    return boto3.client('s3', '{region}', endpoint_url=url, config=config,
                        aws_access_key_id='{ACCESS_KEY}', aws_secret_access_key='{SECRET_KEY}')
def anonymous(url):
    return client(url, signature_version=botocore.UNSIGNED, retries={{'total_max_attempts': 1}})
s3 = client('{url}', retries={{'total_max_attempts': 8}})
"
        );
        run("python3", &["-c", &(prelude + script)])
    }
}

impl Drop for Minio {
    fn drop(&mut self) {
        let _ = (self.process.kill(), self.process.wait());
    }
}

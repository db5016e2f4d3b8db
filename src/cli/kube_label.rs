use std::path::PathBuf;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::{Exit, admin::printable, print, read_text, remark};
use crate::{
    config::{BaseUrl, CommonSettings},
    upstream::Client,
};

/// A node's description lists its images and conditions too.
const MAX_REPLY: usize = 4 << 20;

/// Read a label of a Kubernetes node, from inside a pod
///
/// The Helm chart runs it before a node starts, to fill cluster.failure_domain_file. A missing label gives an empty line.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  ringside kube-label --node worker-3 --output /run/ringside/failure-domain")]
pub struct KubeLabel {
    /// The Kubernetes node's name
    #[arg(long, value_name = "NAME")]
    node: String,
    /// The label's key
    #[arg(long, value_name = "KEY", default_value = "topology.kubernetes.io/zone")]
    label: String,
    /// Write the value here and not to standard output
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Holds the token and ca.crt of a service account that may get nodes
    #[arg(long, value_name = "DIR", default_value = "/var/run/secrets/kubernetes.io/serviceaccount")]
    account: PathBuf,
}

impl KubeLabel {
    pub(super) async fn run(self) -> Result<(), Exit> {
        let node = self.describe_node().await?;
        let value = node["metadata"]["labels"][&self.label].as_str().map(printable).unwrap_or_else(|| {
            remark(format_args!("node {} has no label {}", self.node, self.label));
            String::new()
        });
        let Some(file) = &self.output else { return print(format_args!("{value}\n")) };
        std::fs::write(file, value + "\n").map_err(|error| Exit::Failed(format!("{}: {error}", file.display())))
    }

    async fn describe_node(&self) -> Result<serde_json::Value, Exit> {
        let (api, token) = (api_server()?, read_text(&self.account.join("token"))?);
        let settings = CommonSettings { origin_ca_file: Some(self.account.join("ca.crt")), ..Default::default() };
        let url = format!("{api}/api/v1/nodes/{}", utf8_percent_encode(&self.node, NON_ALPHANUMERIC));
        let headers = [("authorization", format!("Bearer {}", token.trim()))].into_iter().collect();
        let failed =
            |cause: &dyn std::fmt::Display| Exit::Failed(format!("cannot get node {} from {api}: {cause}", self.node));

        let response = Client::new(&settings, &api)?.send("GET", &url, &headers, None, 0).await;
        let response = response.map_err(|error| failed(&error.failure))?;
        let body = response.body.collect(MAX_REPLY).await.map_err(|error| failed(&error))?;
        match (response.status, serde_json::from_slice::<serde_json::Value>(&body)) {
            (200, node) => node.map_err(|error| failed(&error)),
            (status, refusal) => {
                let refusal = refusal.unwrap_or_default();
                Err(failed(&format_args!("{status} {}", printable(refusal["message"].as_str().unwrap_or("")))))
            }
        }
    }
}

fn api_server() -> Result<BaseUrl, Exit> {
    let variable = |name| std::env::var(name).map_err(|_| Exit::Usage(format!("{name} is not set; run this in a pod")));
    let (host, port) = (variable("KUBERNETES_SERVICE_HOST")?, variable("KUBERNETES_SERVICE_PORT")?);
    let host = if host.contains(':') { format!("[{host}]") } else { host };
    format!("https://{host}:{port}").parse().map_err(Exit::Usage)
}

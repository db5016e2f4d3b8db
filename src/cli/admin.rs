//! How commands reach a node's admin API.

use std::{
    net::{Ipv4Addr, SocketAddr},
    path::PathBuf,
};

use serde::{Serialize, de::DeserializeOwned};

use super::{Exit, process::default_data_dir, read_text};
use crate::{
    Config,
    config::{BaseUrl, CommonSettings, Period, Secret, Settings},
    node::ADMIN_SECRET_FILE,
    object::Headers,
    server::admin::{digest_of, sign},
    upstream::{Client, Upload},
};

const NO_SECRET: &str = "this needs the admin secret";
const WRONG_SECRET: &str = "the node refused the admin secret";

const MAX_REPLY: usize = 16 << 20;

/// Long enough to warm the largest object.
const TIMEOUT: Period = Period::seconds(6 * 3600);
const QUERY_TIMEOUT: std::time::Duration = std::time::Duration::from_secs(10);

#[derive(clap::Args)]
#[command(next_help_heading = "Which node")]
pub struct AdminFlags {
    /// Take the address and the secret from this node's config
    #[arg(short, long, value_name = "FILE", alias = "configPath")]
    config: Option<PathBuf>,
    /// The admin API's URL [default: http://127.0.0.1:3335]
    #[arg(short, long, value_name = "URL", env = "RINGSIDE_ADMIN_URL", visible_alias = "admin")]
    url: Option<BaseUrl>,
    /// The admin secret
    #[arg(short, long, env = "RINGSIDE_ADMIN_SECRET", hide_env_values = true)]
    secret: Option<Secret>,
    /// A file that holds the admin secret
    #[arg(long, value_name = "FILE")]
    secret_file: Option<PathBuf>,
}

pub struct Admin {
    client: Client,
    url: BaseUrl,
    secret: Option<Secret>,
}

impl AdminFlags {
    pub(super) fn connect(self) -> Result<Admin, Exit> {
        let settings = self.config.as_ref().map(Config::load).transpose()?.map(|config| config.0);
        let default = Settings::default();
        let Settings { admin, node, .. } = settings.as_ref().unwrap_or(&default);
        // A secret found on this machine goes only to a node on this machine, or to the config's.
        let is_local =
            self.url.as_ref().is_none_or(|url| matches!(url.0.host_str(), Some("127.0.0.1" | "localhost" | "[::1]")));
        let generated = || {
            let directories = settings.is_none().then(default_data_dir).into_iter().chain([node.data_dir.clone()]);
            directories
                .filter_map(|directory| crate::text::read(&directory.join(ADMIN_SECRET_FILE)).ok())
                .find_map(|text| text.parse().ok())
        };
        let from_file = self.secret_file.map(|file| read_text(&file)?.parse().map_err(Exit::Usage)).transpose()?;
        let secret = from_file
            .or(self.secret)
            .or_else(|| admin.secret.clone())
            .or_else(|| (is_local || settings.is_some()).then(generated)?);

        let listen = admin.listen.0;
        let address = if listen.ip() == Ipv4Addr::UNSPECIFIED {
            SocketAddr::from((Ipv4Addr::LOCALHOST, listen.port()))
        } else {
            listen
        };
        let url = self.url.map_or_else(|| format!("http://{address}").parse().map_err(Exit::Usage), Ok)?;
        let client = Client::new(&CommonSettings { origin_timeout: TIMEOUT, ..CommonSettings::default() }, &url)?;
        Ok(Admin { client, url, secret })
    }
}

impl Admin {
    pub(super) async fn get<T: DeserializeOwned>(&self, route: &str) -> Result<T, Exit> {
        let silent = |_| Exit::Failed(format!("{} does not answer", self.url));
        tokio::time::timeout(QUERY_TIMEOUT, self.call("GET", route, Headers::default(), None)).await.map_err(silent)?
    }

    /// Sends a token that is good for this request alone, and never the secret. An empty reply reads as `()`.
    pub(super) async fn post<T: DeserializeOwned>(&self, route: &str, order: &impl Serialize) -> Result<T, Exit> {
        self.send(route, order, serde_json::to_vec(order).map_err(std::io::Error::from)?, "application/json").await
    }

    pub(super) async fn post_text<T: DeserializeOwned>(&self, route: &str, text: String) -> Result<T, Exit> {
        self.send(route, &digest_of(text.as_bytes()), text.into(), "text/plain").await
    }

    async fn send<T: DeserializeOwned>(
        &self,
        route: &str,
        signed: &impl Serialize,
        body: Vec<u8>,
        media_type: &str,
    ) -> Result<T, Exit> {
        let secret = self
            .secret
            .as_ref()
            .ok_or_else(|| Exit::Usage(format!("{NO_SECRET}: give --config, --secret-file or --secret")))?;
        let token = sign(secret, route, signed).map_err(std::io::Error::other)?;
        let headers =
            [("authorization", &*format!("Bearer {token}")), ("content-type", media_type)].into_iter().collect();
        self.call("POST", route, headers, Some(Upload::whole(body))).await
    }

    async fn call<T: DeserializeOwned>(
        &self,
        method: &str,
        route: &str,
        headers: Headers,
        upload: Option<Upload>,
    ) -> Result<T, Exit> {
        let unreachable = || {
            Exit::Failed(format!(
                "cannot reach the admin API at {}; is the node running? --url names another",
                self.url
            ))
        };
        let response = self
            .client
            .send(method, &format!("{}{route}", self.url), &headers, upload, 0)
            .await
            .map_err(|_| unreachable())?;
        let body = response.body.collect(MAX_REPLY).await.map_err(|_| unreachable())?;
        let foreign =
            || Exit::Failed(format!("{} answered {}, and not as Ringside's admin API does", self.url, response.status));
        if response.status == 200 {
            return serde_json::from_slice(if body.is_empty() { b"null" } else { &body }).map_err(|_| foreign());
        }
        let refusal: serde_json::Value = serde_json::from_slice(&body).map_err(|_| foreign())?;
        let message = printable(refusal["message"].as_str().ok_or_else(foreign)?);
        Err(match response.status {
            401 => Exit::Usage(format!("{WRONG_SECRET}: {message}")),
            400 | 404 | 413 => Exit::Usage(message),
            _ => Exit::Failed(message),
        })
    }
}

/// Whether every other order would fail alike.
pub(super) fn is_about_secret(error: &Exit) -> bool {
    matches!(error, Exit::Usage(message) if message.starts_with(NO_SECRET) || message.starts_with(WRONG_SECRET))
}

/// Text from outside, made safe for a terminal.
pub fn printable(text: &str) -> String {
    text.replace(char::is_control, "\u{fffd}")
}

//! A bucket's credentials: the config's keys, or the usual AWS chain, renewed in the background.

use std::time::{Duration, SystemTime};

use reqsign_aws_v4::{
    AssumeRoleWithWebIdentityCredentialProvider, Credential, DefaultCredentialProvider, ECSCredentialProvider,
    IMDSv2CredentialProvider,
};
use reqsign_core::{Context, ProvideCredentialDyn};
use tokio::sync::{Notify, watch};

use crate::config::S3Settings;

/// Credentials are renewed when half their time is left, but within these. A profile's file may change at any time.
const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(300);
const LONGEST_RETRY_PAUSE: Duration = Duration::from_secs(15);

type Provider = (&'static str, Box<dyn ProvideCredentialDyn<Credential = Credential>>);

#[derive(Default)]
struct State {
    credential: Option<Credential>,
    /// Why the last renewal failed.
    failure: Option<String>,
}

pub struct Credentials {
    /// Empty if the config has the keys.
    chain: Vec<Provider>,
    state: watch::Sender<State>,
    is_refused: Notify,
}

impl Credentials {
    pub fn new(settings: &S3Settings) -> Self {
        let credential =
            settings.access_key_id.as_ref().zip(settings.secret_access_key.as_ref()).map(|(id, secret)| Credential {
                access_key_id: id.expose().into(),
                secret_access_key: secret.expose().into(),
                ..Credential::default()
            });
        let chain = if credential.is_some() { Vec::new() } else { chain(&settings.region) };
        Self { chain, state: watch::Sender::new(State { credential, failure: None }), is_refused: Notify::new() }
    }

    /// Waits only for the very first answer of the chain. The caller bounds that.
    pub async fn current(&self) -> Result<Credential, String> {
        let mut changes = self.state.subscribe();
        let state = changes.wait_for(|state| state.credential.is_some() || state.failure.is_some()).await;
        let state = state.map_err(|error| error.to_string())?;
        match state.credential.as_ref().filter(|credential| time_left(credential).is_some()) {
            // The signer would refuse one in its last ten seconds.
            Some(credential) => Ok(Credential { expires_in: None, ..credential.clone() }),
            None => Err(state.failure.clone().unwrap_or_else(|| "the AWS credentials have expired".into())),
        }
    }

    pub fn renew_soon(&self) {
        self.is_refused.notify_one();
    }

    pub async fn keep_renewed(&self, context: &Context) {
        let mut retry_pause = SHORTEST_PAUSE;
        while !self.chain.is_empty() {
            let pause = match self.load(context).await {
                Ok(credential) => {
                    let pause = (time_left(&credential).unwrap_or_default() / 2).min(LONGEST_PAUSE);
                    if self.state.send_replace(State { credential: Some(credential), failure: None }).failure.is_some()
                    {
                        tracing::info!("the AWS credentials are renewed");
                    }
                    retry_pause = SHORTEST_PAUSE;
                    pause
                }
                Err(failure) => {
                    if self.state.borrow().failure.as_ref() != Some(&failure) {
                        tracing::warn!("{failure}");
                    }
                    self.state.send_modify(|state| state.failure = Some(failure));
                    let doubled = (retry_pause * 2).min(LONGEST_RETRY_PAUSE);
                    std::mem::replace(&mut retry_pause, doubled)
                }
            };
            tokio::time::sleep(SHORTEST_PAUSE).await;
            let _ = tokio::time::timeout(pause.saturating_sub(SHORTEST_PAUSE), self.is_refused.notified()).await;
        }
    }

    /// A provider that is set up but fails ends the search, or a pod could come to act as its machine.
    async fn load(&self, context: &Context) -> Result<Credential, String> {
        for (name, provider) in &self.chain {
            match provider.provide_credential_dyn(context).await {
                Ok(Some(credential)) => return Ok(credential),
                Ok(None) => {}
                Err(error) => return Err(format!("no AWS credentials from {name}: {}", without_quotes(&error))),
            }
        }
        Err("no AWS credentials in the config, the environment, a profile, a web identity, a container or instance metadata".into())
    }
}

fn chain(region: &str) -> Vec<Provider> {
    let local = DefaultCredentialProvider::builder().no_sso().no_web_identity().no_process().no_ecs().no_imds();
    let region = std::env::var("AWS_REGION").unwrap_or_else(|_| region.into());
    vec![
        ("the environment or a profile", Box::new(local.build())),
        ("the web identity", Box::new(AssumeRoleWithWebIdentityCredentialProvider::new().with_region(region))),
        ("the container", Box::new(ECSCredentialProvider::new())),
        ("instance metadata", Box::new(IMDSv2CredentialProvider::new())),
    ]
}

fn time_left(credential: &Credential) -> Option<Duration> {
    credential.expires_in.map_or(Some(Duration::MAX), |end| end.as_system_time().duration_since(SystemTime::now()).ok())
}

/// After a colon an error may quote a reply, and a reply may hold a secret.
fn without_quotes(error: &reqsign_core::Error) -> String {
    let message = error.to_string();
    let codes =
        error.context().iter().filter(|line| line.starts_with("http_status:") || line.starts_with("error_code:"));
    let cause = std::error::Error::source(error).and_then(|cause| cause.downcast_ref::<reqsign_core::Error>());
    let parts =
        message.split(':').take(1).map(str::to_owned).chain(codes.cloned()).chain(cause.map(ToString::to_string));
    format!("{:.300}", parts.collect::<Vec<_>>().join("; ").replace(char::is_control, " "))
}

//! Who may ask a site for what.
//!
//! Each kind checks a [`Visit`], and names what carried its token. That is taken off the request before
//! anything else sees it, so all viewers share one copy and no token travels on.

mod cloudfront;
mod jwks;
mod jwt;
mod secure_link;
mod service;
mod visit;

use std::{borrow::Cow, io, sync::Arc};

use cloudfront::CloudFront;
use jwt::Jwt;
pub use jwt::sign as sign_jwt;
pub use secure_link::SecureLink;
use service::Service;
pub use visit::{Visit, split_token};

use super::path;
use crate::{
    config::{AccessKind, AccessSettings, BaseUrl, CommonSettings},
    object::Headers,
    telemetry::Metrics,
    upstream::Client,
};

/// So many good tokens, or answers of a service, are remembered. One that is forgotten is checked again.
/// A signature stays good for as long as its key does, but its dates are checked at every use.
const MAX_REMEMBERED: usize = 50_000;

pub enum Access {
    Jwt(Box<Jwt>),
    SecureLink(SecureLink),
    CloudFront(CloudFront),
    Service(Box<Service>),
}

/// A request that may go on, without its token.
pub struct Admitted<'a> {
    pub target: Cow<'a, str>,
    pub headers: Headers,
    /// A token from the URL, which links in the reply must carry too.
    pub link_token: Option<&'a str>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Refusal {
    /// No token, or one that names nobody. With the value for `WWW-Authenticate`.
    Unauthorized(&'static str, Cow<'static, str>),
    Forbidden(&'static str),
}

impl Access {
    pub fn new(
        site: &str,
        common: &CommonSettings,
        settings: &AccessSettings,
        metrics: &Arc<Metrics>,
    ) -> io::Result<Self> {
        let client = |url: &BaseUrl| {
            Client::new(&CommonSettings { origin_ca_file: settings.ca_file.clone(), ..common.clone() }, url)
        };
        let (timeout, checks) = (common.origin_timeout.0, metrics.signature_checks.clone());
        Ok(match (settings.kind, &settings.url) {
            (Some(AccessKind::Request), Some(url)) => {
                Self::Service(Box::new(Service::new(site, client(url)?, url, settings, common)))
            }
            (Some(AccessKind::SecureLink), _) => Self::SecureLink(SecureLink::new(settings)),
            (Some(AccessKind::Cloudfront), _) => Self::CloudFront(CloudFront::new(settings, checks)),
            _ => {
                let published = |url| io::Result::Ok(jwks::Published::new(site, client(url)?, url, settings, timeout));
                Self::Jwt(Box::new(Jwt::new(settings, settings.jwks_url.as_ref().map(published).transpose()?, checks)))
            }
        })
    }

    pub async fn admit<'a>(&self, visit: &Visit<'a>) -> Result<Admitted<'a>, Refusal> {
        // An origin would serve another path than the one that is checked here.
        if path::climbs(visit.target) || visit.target.contains('#') || visit.path().contains("%00") {
            return Err(Refusal::Forbidden("the path may not climb with .., nor hold a NUL or a #"));
        }
        match self {
            Self::Jwt(jwt) => jwt.admit(visit).await,
            Self::SecureLink(links) => links.admit(visit),
            Self::CloudFront(links) => links.admit(visit),
            Self::Service(service) => Box::pin(service.admit(visit)).await,
        }
    }

    pub fn takes_path_token(&self) -> bool {
        matches!(self, Self::Jwt(_))
    }

    /// Runs for as long as the site exists.
    pub async fn maintain(&self) {
        if let Self::Jwt(jwt) = self {
            jwt.keep_keys().await;
        }
    }

    /// Why the keys or the answers cannot be had at present.
    pub fn failure(&self) -> Option<String> {
        match self {
            Self::Jwt(jwt) => jwt.failure(),
            Self::Service(service) => service.failure.get(),
            Self::SecureLink(_) | Self::CloudFront(_) => None,
        }
    }
}

/// A service's trouble, which is logged when it begins or changes, and when it ends.
struct Trouble {
    service: String,
    cause: arc_swap::ArcSwapOption<String>,
}

impl Trouble {
    fn new(site: &str, what: &str, url: &BaseUrl) -> Self {
        Self { service: format!("the {what} {url} of site {site}"), cause: Default::default() }
    }

    fn get(&self) -> Option<String> {
        self.cause.load().as_ref().map(|cause| format!("{} is failing: {cause}", self.service))
    }

    fn set(&self, cause: Option<String>) {
        if self.cause.load().as_deref() != cause.as_ref() {
            self.cause.store(cause.map(Arc::new));
            match self.get() {
                Some(failure) => tracing::warn!("{failure}"),
                None => tracing::info!("{} answers again", self.service),
            }
        }
    }
}

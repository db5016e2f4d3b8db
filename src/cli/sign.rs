use std::{
    net::{IpAddr, Ipv4Addr},
    path::PathBuf,
};

use percent_encoding::percent_decode_str;

use super::{Exit, print, remark};
use crate::{
    Config, clock,
    config::{AccessKind, HttpSettings, Period, SiteKind, SiteSettings, TemplatePart},
    object::Headers,
    site::{
        access::{SecureLink, Visit, sign_jwt},
        path::climbs,
    },
    text::{as_browsers_spell, path_of},
};

/// Print a link to a site whose access is of kind "jwt" or "secure-link"
///
/// It is signed with the site's first secret. No node need be running.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  ringside sign --config /etc/ringside.toml --site media --expires 1h /films/clip.mp4"
)]
pub struct Sign {
    /// The path as clients ask for it, or the whole URL
    path: String,
    /// A node's config
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
    /// The site's name; not needed if only one has access
    #[arg(long)]
    site: Option<String>,
    /// How long the link works
    #[arg(long, default_value = "1h", value_name = "TIME")]
    expires: Period,
    /// For "jwt": the paths that the token opens [default: the path, or the folder of a playlist or TileJSON]
    #[arg(long, value_name = "PREFIX")]
    scope: Option<String>,
    /// For a "secure-link" template with {address}: the viewer's address
    #[arg(long)]
    address: Option<IpAddr>,
}

impl Sign {
    pub(super) fn run(self) -> Result<(), Exit> {
        let settings = Config::load(&self.config)?.0;
        let protected: Vec<_> =
            settings.sites.iter().filter_map(|(name, site)| Some((name, site, site.access.as_ref()?))).collect();
        let is_meant = |name: &String| self.site.as_ref().map_or(protected.len() == 1, |meant| meant == name);
        let &(name, site, access) = protected.iter().find(|(name, ..)| is_meant(name)).ok_or_else(|| {
            let names: Vec<_> = protected.iter().map(|(name, ..)| name).collect();
            Exit::Usage(format!("expected --site with one of the sites that have access: {names:?}"))
        })?;
        let secret = access.secrets.first().ok_or_else(|| {
            Exit::Usage(format!("site {name} has no access.secrets, so only its application can sign for it"))
        })?;

        let (server, target) = match self.path.split_once("://").filter(|_| !self.path.starts_with('/')) {
            Some((scheme, rest)) => self.path.split_at(scheme.len() + 3 + rest.find('/').unwrap_or(rest.len())),
            None => ("", &*self.path),
        };
        let server = if server.is_empty() { server_of(&settings.http, site) } else { server.into() };
        let target = as_browsers_spell(target).replace(' ', "%20").replace('"', "%22");
        let prefix = site.path_prefix.trim_end_matches('/');
        if !target.starts_with('/') || !target.starts_with(prefix) {
            return Err(Exit::Usage(format!("expected a path that begins with {prefix}/, found {:?}", self.path)));
        }
        if climbs(&target) {
            return Err(Exit::Usage("a link's path may not climb with ..".into()));
        }
        // A layer's TileJSON is of no use without its tiles, and has a second path that lies with them.
        let layer = Some(format!("{prefix}/tiles/{name}/")).filter(|_| site.kind == Some(SiteKind::Tiles));
        let document = layer.filter(|layer| {
            [format!("{}.json", layer.trim_end_matches('/')), format!("{layer}tile.json")].contains(&target)
        });
        let target = document.map_or(target, |layer| layer + "tile.json");
        let expires = clock::unix_seconds().saturating_add(self.expires.0.as_secs());
        let needs_address = access.template().is_some_and(|parts| parts.contains(&TemplatePart::Address));
        if needs_address != self.address.is_some() {
            return Err(Exit::Usage("give --address if, and only if, the site's template has {address}".into()));
        }

        if access.kind == Some(AccessKind::Jwt) {
            let path = percent_decode_str(path_of(&target)).decode_utf8_lossy();
            let token = sign_jwt(access, secret, &self.scope_for(&path)?, expires).map_err(std::io::Error::other)?;
            return print(format_args!("{server}/token={token}{target}\n"));
        } else if self.scope.is_some() {
            return Err(Exit::Usage("a secure-link is for one path, so it takes no --scope".into()));
        }
        let visit = Visit {
            method: "GET",
            authority: server.rsplit('/').next().unwrap_or(&server),
            client: self.address.unwrap_or(Ipv4Addr::LOCALHOST.into()),
            path_token: None,
            target: &target,
            headers: &Headers::default(),
        };
        let joint = if target.contains('?') { '&' } else { '?' };
        print(format_args!("{server}{target}{joint}{}\n", SecureLink::new(access).sign(&visit, secret, expires)))
    }

    fn scope_for(&self, path: &str) -> Result<String, Exit> {
        let folder = path.rsplit_once('/').map_or("", |(folder, _)| folder);
        match &self.scope {
            Some(scope)
                if scope.starts_with('/')
                    && format!("{path}/").starts_with(&format!("{}/", scope.trim_end_matches('/'))) =>
            {
                Ok(scope.clone())
            }
            Some(scope) => Err(Exit::Usage(format!("the path does not lie under the scope {scope:?}"))),
            None if [".m3u8", ".mpd", "/tile.json"].iter().any(|end| path.ends_with(end)) => {
                remark(format_args!(
                    "the link opens all of {folder}/, for the files that it names; --scope changes that"
                ));
                Ok(format!("{folder}/"))
            }
            None => Ok(path.into()),
        }
    }
}

/// Where a client finds the site, as far as the config can tell.
fn server_of(http: &HttpSettings, site: &SiteSettings) -> String {
    let host = site.hosts.iter().find(|host| !host.contains('*'));
    // A certificate is for a name.
    let is_secure = http.listen.is_empty() || host.is_some() && !http.tls_listen.is_empty();
    let (scheme, usual_port, listen) =
        if is_secure { ("https", 443, http.tls_listen[0].0) } else { ("http", 80, http.listen[0].0) };
    let host = match (host, listen.ip()) {
        (Some(host), _) => host.clone(),
        (None, address) if address.is_unspecified() => "localhost".into(),
        (None, IpAddr::V6(address)) => format!("[{address}]"),
        (None, address) => address.to_string(),
    };
    if listen.port() == usual_port {
        format!("{scheme}://{host}")
    } else {
        format!("{scheme}://{host}:{}", listen.port())
    }
}

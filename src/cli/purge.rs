use super::{
    Exit,
    admin::{AdminFlags, printable},
    print,
};
use crate::{cluster::PurgeReport, server::admin::PurgeOrder};

/// Remove an object, or everything under a prefix, from the whole cluster
///
/// Exits with 3 if a member has not acknowledged. It will catch up by itself.
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  ringside purge --config /etc/ringside.toml /films/clip.mp4\n  ringside purge --site media --prefix /films/"
)]
pub struct Purge {
    /// The object's path and query, or its URL, whose host then chooses the site
    #[arg(required_unless_present = "prefix", conflicts_with = "prefix")]
    path: Option<String>,
    /// Purge every path or URL that begins with this
    #[arg(long)]
    prefix: Option<String>,
    /// The site's name; not needed if there is only one, or a URL is given
    #[arg(long)]
    site: Option<String>,
    #[command(flatten)]
    admin: AdminFlags,
}

impl Purge {
    pub(super) async fn run(self) -> Result<(), Exit> {
        if let Some(stem) = self.path.iter().chain(&self.prefix).find_map(|path| path.strip_suffix('*')) {
            return Err(Exit::Usage(format!(
                "* is no wildcard here; to purge all that begins so, give --prefix {stem:?}"
            )));
        }
        let order = PurgeOrder { site: self.site, path: self.path, prefix: self.prefix };
        let purged: PurgeReport = self.admin.connect()?.post("/api/v1/purge?held_by", &order).await?;
        let outcome = report(&purged);
        match order.path.as_deref().zip(purged.held_by.as_deref()) {
            Some((path, [])) => {
                let with_query = format!("{}?", path.split('?').next().unwrap_or(path));
                let hint = format!("a query is part of the name, and --prefix {with_query:?} purges it with any query");
                let hint = if path.contains('/') { format!("; {hint}") } else { String::new() };
                print(format_args!("matched nothing: no node had {path:?}{hint}\n"))?
            }
            Some((path, names)) => print(format_args!("matched: {path:?} on {}\n", printable(&names.join(", "))))?,
            None => {}
        }
        outcome
    }
}

pub(super) fn report(report: &PurgeReport) -> Result<(), Exit> {
    print(format_args!("applied: {}\n", printable(&report.applied.join(", "))))?;
    if report.pending.is_empty() {
        return Ok(());
    }
    Err(Exit::Partial(format!(
        "pending: {}; they catch up when they reach a peer",
        printable(&report.pending.join(", "))
    )))
}

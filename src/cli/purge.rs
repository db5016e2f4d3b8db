use super::{
    Exit,
    admin::{AdminFlags, printable},
    print,
};
use crate::{cluster::PurgeReport, server::admin::PurgeOrder, text::path_of};

/// Remove an object, or everything under a prefix or with a tag, from the whole cluster
///
/// Exits with 3 if a member has not acknowledged. It will catch up by itself.
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  ringside purge --config /etc/ringside.toml /films/clip.mp4\n  ringside purge --site media --prefix /films/\n  ringside purge --site media --tag film-42 --soft"
)]
pub struct Purge {
    /// The object's path and query, or its URL, whose host then chooses the site
    #[arg(required_unless_present_any = ["prefix", "tags"], conflicts_with_all = ["prefix", "tags"])]
    path: Option<String>,
    /// Purge every path or URL that begins with this
    #[arg(long)]
    prefix: Option<String>,
    /// Purge what the origin gave this tag in Surrogate-Key or Cache-Tag; may be repeated
    #[arg(long = "tag", value_name = "TAG", conflicts_with = "prefix")]
    tags: Vec<String>,
    /// Only mark it stale, so that a 304 can renew the bytes
    #[arg(long)]
    soft: bool,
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
        let order = PurgeOrder {
            site: self.site,
            path: self.path,
            prefix: self.prefix,
            tags: Some(self.tags).filter(|tags| !tags.is_empty()),
            soft: self.soft,
        };
        let purged: PurgeReport = self.admin.connect()?.post("/api/v1/purge?held_by", &order).await?;
        let outcome = report(&purged);
        match order.path.as_deref().zip(purged.held_by.as_deref()) {
            Some((path, [])) => {
                let with_query = format!("{}?", path_of(path));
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

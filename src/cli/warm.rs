use std::{num::NonZero, path::PathBuf};

use futures_util::{StreamExt, stream};
use indicatif::{HumanBytes, ProgressBar, ProgressStyle};

use super::{
    Exit,
    admin::{AdminFlags, printable},
    print, read_text,
};
use crate::server::admin::{WarmOrder, Warmed};

/// Fetch a list of objects into the cluster
///
/// Goes on past failures, lists them, and then exits with 3.
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  ringside warm --config /etc/ringside.toml urls.txt\n  echo /films/clip.mp4 | ringside warm --site media -"
)]
pub struct Warm {
    /// One URL or path a line; - is standard input. A URL's host only chooses the site
    list: PathBuf,
    /// The site's name; not needed if there is only one, or the lines are URLs
    #[arg(long)]
    site: Option<String>,
    /// Objects to fetch at once
    #[arg(short, long, default_value = "4")]
    jobs: NonZero<usize>,
    #[command(flatten)]
    admin: AdminFlags,
}

impl Warm {
    pub(super) async fn run(self) -> Result<(), Exit> {
        let text = read_text(&self.list)?;
        let order = |(number, line): (usize, &str)| {
            let uri = line
                .parse::<http::Uri>()
                .ok()
                .filter(|uri| uri.path().starts_with('/') && (uri.scheme().is_some() || line.starts_with('/')));
            let wanted = "a URL, or a path that begins with \"/\", with spaces written as %20";
            let uri = uri.ok_or_else(|| {
                Exit::Usage(format!("{}: line {number}: expected {wanted}; found {line:?}", self.list.display()))
            })?;
            let path = uri.path_and_query().map_or("/", |target| target.as_str()).to_owned();
            Ok(WarmOrder { site: self.site.clone(), host: uri.host().map(str::to_owned), path })
        };
        let orders = crate::text::entries(&text).map(order).collect::<Result<Vec<_>, Exit>>()?;

        let admin = &self.admin.connect()?;
        let _: serde_json::Value = admin.get("/api/v1/cluster").await?;
        let style = ProgressStyle::with_template("{wide_bar} {pos}/{len} objects, {msg}, {eta} left")
            .unwrap_or_else(|_| ProgressStyle::default_bar());
        let progress = ProgressBar::new(orders.len() as u64).with_style(style).with_message(HumanBytes(0).to_string());
        let warm = |order| async move { (order, admin.post::<Warmed>("/api/v1/warm", order).await) };
        let mut results = stream::iter(&orders).map(warm).buffer_unordered(self.jobs.get());
        let (mut bytes, mut failures) = (0, 0);
        while let Some((order, result)) = results.next().await {
            match result {
                Ok(warmed) => bytes += warmed.bytes,
                // A wrong secret or site would fail every line alike.
                Err(usage @ Exit::Usage(_)) => return Err(usage),
                Err(error) => {
                    failures += 1;
                    progress.suspend(|| print(format_args!("failed: {}: {error}\n", printable(&order.path))))?;
                }
            }
            progress.set_message(HumanBytes(bytes).to_string());
            progress.inc(1);
        }
        progress.finish_and_clear();
        print(format_args!("warmed {} of {} objects, {}\n", orders.len() - failures, orders.len(), HumanBytes(bytes)))?;
        if failures == 0 { Ok(()) } else { Err(Exit::Partial(format!("{failures} could not be warmed"))) }
    }
}

use std::{num::NonZero, path::PathBuf};

use futures_util::{StreamExt, stream};
use indicatif::{HumanBytes, ProgressBar, ProgressStyle};

use super::{
    Exit,
    admin::{AdminFlags, is_about_secret, printable},
    print, read_text,
};
use crate::server::admin::{Overview, WarmOrder, Warmed};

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
        let order = |(_, line): (usize, &str)| WarmOrder {
            site: self.site.clone(),
            host: None,
            path: line.replace(' ', "%20"),
        };
        let orders: Vec<_> = crate::text::entries(&text).map(order).collect();

        let admin = &self.admin.connect()?;
        let Overview { sites, .. } = admin.get("/api/v1/overview").await?;
        let names: Vec<_> = sites.iter().map(|site| &*site.name).collect();
        // Either would fail every line alike.
        let has_urls = orders.iter().any(|order| crate::text::split_url(&order.path).is_some());
        match &self.site {
            Some(site) if !names.contains(&&**site) => Err(format!("no site is named {site:?}")),
            None if names.len() != 1 && !has_urls => Err("name a site".into()),
            _ => Ok(()),
        }
        .map_err(|problem| Exit::Usage(format!("{problem}; there are: {}", printable(&names.join(", ")))))?;
        let style = ProgressStyle::with_template("{wide_bar} {pos}/{len} objects, {msg}, {eta} left")
            .unwrap_or_else(|_| ProgressStyle::default_bar());
        let progress = ProgressBar::new(orders.len() as u64).with_style(style).with_message(HumanBytes(0).to_string());
        let warm = |order| async move { (order, admin.post::<Warmed>("/api/v1/warm", order).await) };
        let mut results = stream::iter(&orders).map(warm).buffer_unordered(self.jobs.get());
        let (mut bytes, mut failures) = (0, 0);
        while let Some((order, result)) = results.next().await {
            match result {
                Ok(warmed) => bytes += warmed.bytes,
                Err(error) if is_about_secret(&error) => return Err(error),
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

use super::{
    Exit,
    admin::{AdminFlags, printable},
    print,
    table::table,
};
use crate::{
    server::admin::{Explanation, Holder, Location},
    text::split_url,
};

/// Show which nodes own an object, primary first, and which chunks each node holds
///
/// Of a whole URL it also shows the site, the key, the rule, and what is stored and how fresh.
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  ringside locate --site media /films/clip.mp4\n  ringside locate --site world 12/2140/1430 --json"
)]
pub struct Locate {
    /// The object's path and query or its URL, a Joystream id, or a tile's z/x/y
    path: String,
    /// The site's name; not needed if there is only one, or a URL is given
    #[arg(long)]
    site: Option<String>,
    /// Explain a path as a whole URL is explained
    #[arg(long)]
    explain: bool,
    /// Print JSON instead of a table
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    admin: AdminFlags,
}

impl Locate {
    pub(super) async fn run(self) -> Result<(), Exit> {
        let site = self.site.iter().map(|site| ("site", site));
        let query = url::form_urlencoded::Serializer::new(String::new())
            .append_pair("path", &self.path)
            .extend_pairs(site)
            .extend_pairs((self.explain || split_url(&self.path).is_some()).then_some(("explain", "true")))
            .finish();
        let location: Location = self.admin.connect()?.get(&format!("/api/v1/locate?chunks=true&{query}")).await?;
        if self.json {
            return print(format_args!("{}\n", serde_json::json!(location)));
        }
        location.explanation.iter().try_for_each(explain)?;
        let role = |at: usize| ["primary", "owner", "copy"][if at < location.owners.len() { at.min(1) } else { 2 }];
        let row = |(at, holder): (usize, &Holder)| [holder.name.clone(), role(at).into(), chunks(holder)];
        table(["NODE", "ROLE", "CHUNKS"], location.holders.iter().flatten().enumerate().map(row))
    }
}

fn explain(Explanation { site, key, rule, stored }: &Explanation) -> Result<(), Exit> {
    let rule = rule.as_ref().map_or("none".into(), |rule| match rule.ttl {
        Some(ttl) => format!("{}, ttl {ttl}", rule.path),
        None => format!("{}, not cached", rule.path),
    });
    let mut lines = vec![("site", site.clone()), ("key", key.clone()), ("rule", rule)];
    match stored {
        Some(stored) => {
            let length = stored.length.map(|length| format!(", {length} bytes")).unwrap_or_default();
            let freshness = match (stored.is_fresh, stored.lifetime) {
                (false, _) => "stale".into(),
                (true, u32::MAX) => "fresh until it is purged".into(),
                (true, lifetime) => format!("fresh for {} s more", u64::from(lifetime).saturating_sub(stored.age)),
            };
            lines.push(("stored", format!("status {}{length}, {} s old, {freshness}", stored.status, stored.age)));
            let lists = [("vary", &stored.vary), ("tags", &stored.tags)];
            lines
                .extend(lists.iter().filter(|(_, list)| !list.is_empty()).map(|(name, list)| (*name, list.join(", "))));
        }
        None => lines.push(("stored", "nothing for a request without fields".into())),
    }
    lines.iter().try_for_each(|(name, text)| print(format_args!("{name}: {}\n", printable(text))))?;
    print("\n")
}

fn chunks(holder: &Holder) -> String {
    let run = |&[first, last]: &[u32; 2]| if first == last { first.to_string() } else { format!("{first}-{last}") };
    match (&holder.chunks[..], holder.total_chunks) {
        _ if !holder.answered => "no answer".into(),
        ([], _) => "none".into(),
        (runs, total) => {
            let held: u64 = runs.iter().map(|[first, last]| u64::from(last.saturating_sub(*first)) + 1).sum();
            let of = total.map(|total| format!(" of {total}")).unwrap_or_default();
            format!("{held}{of} ({})", runs.iter().map(run).collect::<Vec<_>>().join(","))
        }
    }
}

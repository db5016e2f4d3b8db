use super::{Exit, admin::AdminFlags, print, table::table};
use crate::server::admin::{Holder, Location};

/// Show which nodes own an object, primary first, and which chunks each node holds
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
            .finish();
        let location: Location = self.admin.connect()?.get(&format!("/api/v1/locate?chunks=true&{query}")).await?;
        if self.json {
            return print(format_args!("{}\n", serde_json::json!(location)));
        }
        let role = |at: usize| ["primary", "owner", "copy"][if at < location.owners.len() { at.min(1) } else { 2 }];
        let row = |(at, holder): (usize, &Holder)| [holder.name.clone(), role(at).into(), chunks(holder)];
        table(["NODE", "ROLE", "CHUNKS"], location.holders.iter().flatten().enumerate().map(row))
    }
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

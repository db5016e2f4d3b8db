use std::path::PathBuf;

use super::{Exit, admin::AdminFlags, purge::report, read_text};

/// Expire map tiles on the whole cluster: a list, a box, or a rectangle of rows and columns
///
/// A tile takes its block with it. Exits with 3 if a member has not acknowledged; it will catch up by itself.
#[derive(clap::Args)]
#[command(
    group = clap::ArgGroup::new("what").args(["list", "bbox", "levels"]).required(true).multiple(true),
    after_help = "Examples:\n  ringside expire --site world --parents expired.list\n  \
        ringside expire --site world --bbox 5.9,45.8,10.5,47.8 --levels 8-18\n  \
        ringside expire --site world --level 12 --rows 1400-1450 --columns 2100-2170"
)]
pub struct Expire {
    /// Lines of z/x/y, as osm2pgsql writes them; - is standard input
    #[arg(conflicts_with_all = ["bbox", "levels"])]
    list: Option<PathBuf>,
    /// The layer's name; not needed if there is only one
    #[arg(long)]
    site: Option<String>,
    /// In the layer's units, or in degrees for Web Mercator [default: the whole layer]
    #[arg(long, value_name = "WEST,SOUTH,EAST,NORTH", allow_hyphen_values = true)]
    bbox: Option<String>,
    /// One level, or FIRST-LAST [default: all]
    #[arg(long, visible_alias = "level")]
    levels: Option<String>,
    /// Counted from the north
    #[arg(long, value_name = "FIRST-LAST", requires_all = ["columns", "levels"], conflicts_with = "bbox")]
    rows: Option<String>,
    #[arg(long, value_name = "FIRST-LAST", requires = "rows")]
    columns: Option<String>,
    /// Also the tiles above them, up to level 0
    #[arg(long)]
    parents: bool,
    /// Also the tiles below them, down to the last level
    #[arg(long)]
    children: bool,
    #[command(flatten)]
    admin: AdminFlags,
}

impl Expire {
    pub(super) async fn run(self) -> Result<(), Exit> {
        let list = self.list.as_deref().map(read_text).transpose()?.unwrap_or_default();
        let flag = |is_set: bool| is_set.then(|| "true".to_owned());
        let parameters = [
            ("site", self.site),
            ("bbox", self.bbox),
            ("levels", self.levels),
            ("rows", self.rows),
            ("columns", self.columns),
            ("parents", flag(self.parents)),
            ("children", flag(self.children)),
        ];
        let given = parameters.into_iter().filter_map(|(name, value)| Some((name, value?)));
        let query = url::form_urlencoded::Serializer::new(String::new()).extend_pairs(given).finish();
        let answer = self.admin.connect()?.post_text(&format!("/api/v1/expire?{query}"), list).await;
        report(&answer.map_err(|exit| match (exit, self.list) {
            (Exit::Usage(message), Some(file)) if message.starts_with("line ") => {
                Exit::Usage(format!("{}: {message}; nothing was expired", file.display()))
            }
            (exit, _) => exit,
        })?)
    }
}

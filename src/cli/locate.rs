use super::{
    Exit,
    admin::{AdminFlags, printable},
    print,
};
use crate::server::admin::Location;

/// Show which nodes own an object, primary first
#[derive(clap::Args)]
#[command(after_help = "Example:\n  ringside locate --site media /films/clip.mp4")]
pub struct Locate {
    /// The object's path and query
    path: String,
    /// The site's name; not needed if there is only one
    #[arg(long)]
    site: Option<String>,
    /// Print JSON instead of one name a line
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
        let location: Location = self.admin.connect()?.get(&format!("/api/v1/locate?{query}")).await?;
        if self.json {
            return print(format_args!("{}\n", serde_json::json!(location)));
        }
        location.owners.iter().try_for_each(|owner| print(format_args!("{}\n", printable(owner))))
    }
}

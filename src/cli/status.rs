use super::{
    Exit,
    admin::{AdminFlags, printable},
    print,
};
use crate::server::admin::ClusterReport;

/// Show the cluster's members and anything wrong between them
///
/// Exits with 3 if a member is not alive or there is a problem.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  ringside status --url http://127.0.0.1:3335")]
pub struct Status {
    /// Print JSON instead of a table
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    admin: AdminFlags,
}

impl Status {
    pub(super) async fn run(self) -> Result<(), Exit> {
        let report: ClusterReport = self.admin.connect()?.get("/api/v1/cluster").await?;
        if self.json {
            print(format_args!("{:#}\n", serde_json::json!(report)))?;
        } else {
            let width = report.members.iter().map(|member| member.name.len()).fold(4, usize::max);
            print(format_args!("{:width$}  {:7}  {:6}  {:21}  KEY\n", "NAME", "STATE", "WEIGHT", "ADDRESS"))?;
            for member in &report.members {
                let (name, state, key) = (printable(&member.name), member.state.name(), printable(&member.key));
                print(format_args!("{name:width$}  {state:7}  {:<6}  {:21}  {key}\n", member.weight, member.address))?;
            }
            report.problems.iter().try_for_each(|problem| print(format_args!("problem: {}\n", printable(problem))))?;
        }
        let unwell = report.members.iter().filter(|member| member.state != crate::cluster::State::Alive).count();
        match (unwell, report.problems.len()) {
            (0, 0) => Ok(()),
            (unwell, problems) => Err(Exit::Partial(format!("members not alive: {unwell}; problems: {problems}"))),
        }
    }
}

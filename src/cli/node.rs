use serde_json::json;

use super::{
    Exit,
    admin::{AdminFlags, printable},
    print,
};
use crate::{
    cluster::ForgetReport,
    config::Bucket,
    server::admin::{BucketsOrder, ForgetOrder, WorkerOrder},
};

/// Control one running node, as `joystream-distributor node:...` does
///
/// Changes last until the node restarts. Each request is signed with the admin secret, which is never sent.
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  ringside node stop-public-api --config /etc/ringside.toml\n  \
    ringside node set-buckets --bucketIds 0:1 0:2 --url http://10.0.0.5:3335 --secret-file admin-secret")]
pub struct Node {
    #[command(subcommand)]
    order: Order,
}

#[derive(clap::Subcommand)]
enum Order {
    /// Open the public ports again
    #[command(after_help = "Example:\n  ringside node start-public-api --config /etc/ringside.toml")]
    StartPublicApi(AdminFlags),
    /// Close the public ports; transfers finish, and the node goes on serving its peers
    #[command(after_help = "Example:\n  ringside node stop-public-api --config /etc/ringside.toml")]
    StopPublicApi(AdminFlags),
    /// Have the node drain and exit, beginning in 5 s
    #[command(after_help = "Example:\n  ringside node shutdown --config /etc/ringside.toml")]
    Shutdown(AdminFlags),
    /// Drop a member that is gone for good from every node's list
    #[command(after_help = "Example:\n  ringside node forget ringside-4 --config /etc/ringside.toml")]
    Forget {
        /// The member's name or peer key, as `ringside status` shows them
        name: String,
        #[command(flatten)]
        admin: AdminFlags,
    },
    /// Set the worker whose buckets the node serves, unless it has a list of buckets
    #[command(after_help = "Example:\n  ringside node set-worker -w 3 --config /etc/ringside.toml")]
    SetWorker {
        /// The distribution worker's id
        #[arg(short, long, value_name = "N", visible_alias = "workerId")]
        worker_id: u32,
        #[command(flatten)]
        admin: AdminFlags,
    },
    /// Set the buckets that the node serves
    #[command(
        after_help = "Examples:\n  ringside node set-buckets --bucketIds 0:1 0:2 --config /etc/ringside.toml\n  \
        ringside node set-buckets --all --config /etc/ringside.toml"
    )]
    SetBuckets {
        /// Serve these buckets
        #[arg(short = 'B', long, visible_alias = "bucketIds", value_name = "FAMILY:INDEX")]
        #[arg(num_args = 1.., value_delimiter = ',', required_unless_present = "all", conflicts_with = "all")]
        bucket_ids: Vec<Bucket>,
        /// Serve all of the worker's buckets
        #[arg(short, long)]
        all: bool,
        #[command(flatten)]
        admin: AdminFlags,
    },
}

impl Node {
    pub(super) async fn run(self) -> Result<(), Exit> {
        let (admin, route, body, outcome) = match self.order {
            Order::Forget { name, admin } => return forget(admin, name).await,
            Order::StartPublicApi(admin) => (admin, "start-api", json!({}), "the public API is started"),
            Order::StopPublicApi(admin) => (admin, "stop-api", json!({}), "the public API is stopped"),
            Order::Shutdown(admin) => (admin, "shutdown", json!({}), "the node begins to shut down in 5 s"),
            Order::SetWorker { worker_id, admin } => {
                (admin, "set-worker", json!(WorkerOrder { worker_id }), "the worker is set")
            }
            Order::SetBuckets { bucket_ids, admin, .. } => {
                (admin, "set-buckets", json!(BucketsOrder { buckets: bucket_ids }), "the buckets are set")
            }
        };
        let () = admin.connect()?.post(&format!("/api/v1/{route}"), &body).await?;
        print(format_args!("{outcome}\n"))
    }
}

async fn forget(admin: AdminFlags, name: String) -> Result<(), Exit> {
    let ForgetReport { applied, pending } = admin.connect()?.post("/api/v1/forget", &ForgetOrder { name }).await?;
    print(format_args!("forgotten by: {}\n", printable(&applied.join(", "))))?;
    match printable(&pending.join(", ")) {
        none if none.is_empty() => Ok(()),
        pending => Err(Exit::Partial(format!("these may still list it, until forget_after: {pending}"))),
    }
}

mod terrain;
mod wms;

use std::{
    fmt::Write,
    fs, io,
    net::SocketAddr,
    path::{Path, PathBuf},
};

use actix_files::Files;
use actix_web::{App, HttpServer, web};

use super::{Exit, StopSignals, print, samples};
use crate::{
    Config, Node, StartError,
    config::{Level, Listen},
    telemetry::logs,
};

const NODES: [(&str, u16); 3] = [("a", 3334), ("b", 3344), ("c", 3354)];

/// The admin secret. The nodes listen on loopback only.
const ADMIN_SECRET: &str = "demo";

/// Run three nodes and a storage server on loopback
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  ringside demo\n  ringside demo ~/Videos")]
pub struct Demo {
    /// The files to serve [default: built-in samples]
    dir: Option<PathBuf>,
}

impl Demo {
    pub(super) async fn run(self) -> Result<(), Exit> {
        let mut stop = StopSignals::new()?;
        let _logs = logs::to_console(Level::Warn)?;
        let scratch = tempfile::Builder::new().prefix("ringside-demo-").tempdir()?;
        let files = self.dir.clone().unwrap_or_else(|| scratch.path().join("samples"));
        if self.dir.is_none() {
            samples::write(&files)?;
        }
        let paths = example_paths(&files).map_err(|error| Exit::Usage(format!("{}: {error}", files.display())))?;

        let listener = crate::node::listen("storage", Listen::loopback(0))?;
        let storage = listener.local_addr()?;
        let app = move || {
            let files = Files::new("/", &files).show_files_listing().disable_content_disposition();
            App::new().route(wms::PATH, web::get().to(wms::get_map)).service(files)
        };
        actix_rt::spawn(HttpServer::new(app).workers(1).disable_signals().listen(listener)?.run());

        let secret = format!("{:032x}", fastrand::u128(..));
        let mut nodes = Vec::new();
        for (name, port) in NODES {
            let start =
                |http, admin| Node::start(config(name, scratch.path(), [http, admin], storage, &secret, &nodes)?);
            let node = match start(port, port + 1) {
                Err(StartError::System(error)) if error.kind() == io::ErrorKind::AddrInUse => start(0, 0)?,
                started => started?,
            };
            node.ready().await;
            nodes.push(node);
        }

        print(invitation(&nodes, storage, &paths))?;
        stop.next().await;
        drop(nodes);
        Ok(scratch.close()?)
    }
}

fn config(
    name: &str,
    scratch: &Path,
    ports: [u16; 2],
    storage: SocketAddr,
    secret: &str,
    earlier: &[Node],
) -> Result<Config, crate::ConfigError> {
    let data_dir = scratch.join(name).to_string_lossy().into_owned();
    let [http, admin] = ports.map(|port| Listen::loopback(port).to_string());
    let peers: Vec<_> = earlier.iter().filter_map(Node::peer_address).map(|address| address.to_string()).collect();
    let origin = format!("http://{storage}");
    let wms = format!("{origin}{}", wms::PATH);
    let settings = toml::toml! {
        node = { name = name, data_dir = data_dir }
        http = { listen = [http] }
        admin = { listen = admin, secret = ADMIN_SECRET }
        cluster = { listen = "127.0.0.1:0", secret = secret, peers = peers }
        zones.default = { size = "1GiB" }
        sites.media = { kind = "http", origins = [origin], default_ttl = "1h" }
        sites.terrain = { kind = "tiles", origins = [wms], wms_layers = "terrain", metatile = 2, margin = 0 }
    };
    Config::from_toml(&settings.to_string())
}

/// A few of the files, as URL paths.
fn example_paths(directory: &Path) -> io::Result<Vec<String>> {
    let files = fs::read_dir(directory)?.flatten().filter(|entry| entry.path().is_file());
    let mut names: Vec<_> =
        files.filter_map(|file| file.file_name().into_string().ok()).filter(|name| !name.starts_with('.')).collect();
    names.sort();
    let encode =
        |name: &String| url::form_urlencoded::byte_serialize(name.as_bytes()).collect::<String>().replace('+', "%20");
    Ok(names.iter().take(5).map(|name| format!("/{}", encode(name))).collect())
}

fn invitation(nodes: &[Node], storage: SocketAddr, paths: &[String]) -> String {
    let url = |node: &Node| format!("http://{}", node.http_addresses()[0]);
    let mut text = format!("Three nodes cache the storage server at http://{storage}\n\n");
    for ((name, _), node) in NODES.iter().zip(nodes) {
        let _ = writeln!(text, "  node {name}  {}  status page: http://{}/", url(node), node.admin_address());
    }
    text.push_str("\nOpen any file through any node:\n\n");
    let root = ["/".to_owned()];
    let paths = if paths.is_empty() { &root } else { paths };
    for (path, node) in paths.iter().zip(nodes.iter().cycle()) {
        let _ = writeln!(text, "  {}{path}", url(node));
    }
    let (path, admin) = (&paths[0], nodes[0].admin_address());
    text.push_str("\nSee it come from storage once, then from the cluster (x-cache, cache-status):\n\n");
    for node in nodes {
        let _ = writeln!(text, "  curl -s -o /dev/null -D - {}{path}", url(node));
    }
    let map = format!("{}/tiles/terrain/", url(&nodes[0]));
    let _ = writeln!(text, "\nExplore a map that the storage server draws and the nodes cache:\n\n  {map}");
    let _ = write!(
        text,
        "\nFind its owners, and purge it:\n\n  curl 'http://{admin}/api/v1/locate?site=media&path={}'\n  \
         curl http://{admin}/api/v1/purge -H 'Authorization: Bearer {ADMIN_SECRET}' -d '{{\"site\":\"media\",\"path\":\"{path}\"}}'\n\n\
         The other commands reach it too, as in: ringside seed --levels 0-3 --url http://{admin} --secret {ADMIN_SECRET}\n\n\
         Ctrl-C stops the demo and removes its data.\n",
        path.replace('%', "%25"),
    );
    text
}

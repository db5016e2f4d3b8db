//! How long `ringside expire` takes to have its effect on three nodes.

use std::{
    fs,
    io::{self, BufReader, Write},
    net::{SocketAddr, TcpListener, TcpStream},
    process::Command,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    thread,
    time::Instant,
};

use tempfile::TempDir;

use crate::support::{
    Result,
    http::{Connection, MessageHead},
    measure::median,
    node::{self, Node},
    process::{free_address, scratch},
    table,
};

const LINES: usize = 100_000;
const TARGET_MS: f64 = 2000.0;
const LEVEL: u32 = 18;
const SIDE: u32 = 1 << LEVEL;
const ROUNDS: u64 = 5;
/// Tiles that are stored before each expiry, and looked at on every node after it.
const SAMPLES: usize = 100;

/// What every tile of the source holds at the moment.
static EDITION: AtomicU64 = AtomicU64::new(0);

pub fn report() -> Result {
    let source = start_source()?;
    table::begin(
        "Expiry on three nodes, until all have acknowledged",
        &["What", "Median, ms", "Slowest, ms", "Within 2 s"],
    );
    let last = SIDE - 1;
    let rectangle = |last| format!("--level {LEVEL} --rows 0-{last} --columns 0-{last}");
    let cases = [
        ("A list of 100,000 scattered tiles", "list".to_owned(), SAMPLES),
        ("The same with parents and children", "list --parents --children".into(), SAMPLES),
        ("A rectangle of one tile", rectangle(0), 1),
        ("A rectangle of 69 billion tiles", rectangle(last), SAMPLES),
    ];
    for (name, arguments, expired) in cases {
        let cluster = Cluster::start(source)?;
        let times = (0..ROUNDS).map(|round| cluster.expire(&arguments, expired, round)).collect::<Result<Vec<_>>>()?;
        let slowest = times.iter().copied().fold(0.0, f64::max);
        table::row([
            name.into(),
            format!("{:.0}", median(times)),
            format!("{slowest:.0}"),
            table::verdict(slowest <= TARGET_MS),
        ]);
    }
    Ok(())
}

struct Cluster {
    nodes: Vec<Node>,
    directory: TempDir,
}

impl Cluster {
    fn start(source: SocketAddr) -> Result<Self> {
        let directory = scratch()?;
        let peers = [free_address()?, free_address()?, free_address()?].map(|address| address.to_string());
        let start = |n: usize| {
            // A node that lists only earlier ones is ready before the next is started.
            let settings = format!(
                r#"node.name = "node-{n}"
                zones.default.size = "1GiB"
                cluster = {{ listen = "{}", peers = {:?}, secret = "only-for-this-benchmark" }}
                sites.roads = {{ kind = "tiles", origins = ["http://{source}/{{z}}/{{x}}/{{y}}.pbf"], max_level = 20 }}"#,
                peers[n],
                &peers[..n]
            );
            let own = directory.path().join(n.to_string());
            fs::create_dir(&own)?;
            Node::start(Command::new(node::PROGRAM), &own, source, &settings)
        };
        let mut nodes = (0..peers.len()).map(start).collect::<Result<Vec<_>>>()?;
        for Node { process, admin, .. } in &mut nodes {
            let status = || Connection::open(*admin)?.get("/api/v1/cluster");
            let alive = |body: &[u8]| String::from_utf8_lossy(body).matches("\"alive\"").count();
            process.wait_until(|| status().is_ok_and(|(_, body)| alive(&body) == peers.len()))?;
        }
        Ok(Self { nodes, directory })
    }

    /// The command's time in milliseconds. It must expire the first `expired` of the samples.
    fn expire(&self, arguments: &str, expired: usize, seed: u64) -> Result<f64> {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut lines: Vec<_> =
            (0..LINES).map(|_| format!("{LEVEL}/{}/{}", random.u32(..SIDE), random.u32(..SIDE))).collect();
        lines[0] = format!("{LEVEL}/0/0");
        fs::write(self.directory.path().join("list"), lines.join("\n"))?;
        let samples: Vec<_> = lines.into_iter().step_by(LINES / SAMPLES).collect();
        self.check(&samples)?;
        EDITION.fetch_add(1, Relaxed);

        let mut command = Command::new(node::PROGRAM);
        command.args(["expire", "--config", "0/ringside.toml"]).args(arguments.split(' '));
        let began = Instant::now();
        let output = command.current_dir(&self.directory).output()?;
        let elapsed = began.elapsed();
        if !output.status.success() {
            return Err(String::from_utf8_lossy(&output.stderr).into());
        }
        self.check(&samples[..expired]).map(|()| elapsed.as_secs_f64() * 1000.0)
    }

    /// Fails unless every node gives the source's present tiles.
    fn check(&self, lines: &[String]) -> Result {
        for node in &self.nodes {
            let mut connection = Connection::open(node.http)?;
            for line in lines {
                if connection.get(&format!("/tiles/roads/{line}.pbf"))?.1 != tile().as_bytes() {
                    return Err(format!("{line} was not expired").into());
                }
            }
        }
        Ok(())
    }
}

/// It begins as a vector tile does.
fn tile() -> String {
    format!("\x1a{}", EDITION.load(Relaxed))
}

fn start_source() -> Result<SocketAddr> {
    fn serve(mut stream: &TcpStream) -> io::Result<()> {
        let mut reader = BufReader::new(stream);
        loop {
            MessageHead::read(&mut reader)?;
            let tile = tile();
            stream.write_all(format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{tile}", tile.len()).as_bytes())?;
        }
    }
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let address = listener.local_addr()?;
    thread::spawn(move || listener.incoming().flatten().for_each(|stream| drop(thread::spawn(move || serve(&stream)))));
    Ok(address)
}
